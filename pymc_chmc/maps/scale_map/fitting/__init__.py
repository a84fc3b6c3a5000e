"""Fit the scale map, and keep it while it pays."""
