"""Rewrites that leave an expression less work, and its derivatives."""
