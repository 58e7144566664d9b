"""Searching the parameters of a protocol, among those that keep its guarantee."""
