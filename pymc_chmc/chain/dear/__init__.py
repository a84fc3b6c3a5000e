"""Chains on a density that is dear to evaluate, or has no gradient."""
