"""Numba's plumbing, and what else stands between Python and compiled code."""
