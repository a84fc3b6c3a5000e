"""Gaussians given by their precision, sampled without a PyMC model."""
