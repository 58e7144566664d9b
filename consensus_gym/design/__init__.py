"""From a scenario to gains and to the bounds that they guarantee."""
