"""The compiled sampler. Nothing here imports PyMC."""
