"""Fit the map that follows the scales, once for a model, from the structure of its density."""
