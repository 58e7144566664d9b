"""Training policies. torch and JAX are loaded only by the algorithm that needs them."""
