"""Training policies with stable-baselines3. Only `train` loads torch."""
