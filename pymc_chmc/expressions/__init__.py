"""Expressions on flat vectors, and the passes over them."""
