"""The Gymnasium, PettingZoo and stable-baselines3 fronts of the simulator."""
