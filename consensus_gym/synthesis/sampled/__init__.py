"""The sampled protocol: its numbers, the bound on its loop, and the design of its gain."""
