"""The scale map, which whitens the latent variables given their scales."""
