"""What a task is: plant, graph, terms and protocol parameters, as frozen data."""
