"""What warm-up measures and chooses. Nothing here imports PyMC."""
