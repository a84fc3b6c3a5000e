"""Whole chains, run in segments on threads or on an executor."""
