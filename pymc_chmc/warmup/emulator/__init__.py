"""Fit a cheap stand-in for a dear log density, from its values alone."""
