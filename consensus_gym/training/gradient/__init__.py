"""Learning by the gradient of whole episodes, through `consensus_gym.jax`."""
