"""From a PyMC model to functions that the kernel can call."""
