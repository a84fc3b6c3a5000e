"""Chains with discrete unknowns."""
