"""The search for the worst case of a policy."""
