"""Controllers and trajectories as plain numbers, for other tools."""
