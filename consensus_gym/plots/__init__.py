"""Figures of runs and results. They need no screen, and leave pyplot alone."""
