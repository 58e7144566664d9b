"""The direct-control task as pure JAX functions."""
