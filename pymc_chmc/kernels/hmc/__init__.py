"""Chaotic Hamiltonian Monte Carlo."""
