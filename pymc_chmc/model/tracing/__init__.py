"""Read a PyTensor graph into vector expressions."""
