"""Markov kernels. `interface.py` says what each must have."""
