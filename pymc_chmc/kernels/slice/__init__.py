"""Slice sampling, for a density with no gradient."""
