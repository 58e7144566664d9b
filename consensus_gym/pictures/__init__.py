"""Plots, frames and GIFs."""
