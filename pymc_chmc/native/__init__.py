"""Numba's plumbing: compiling, the disk cache, calls by address and BLAS threads."""
