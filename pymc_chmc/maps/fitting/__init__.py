"""Fit maps to a chain's draws and gradients."""
