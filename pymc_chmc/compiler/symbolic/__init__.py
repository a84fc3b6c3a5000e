"""PyTensor's graphs as they are: their ops, their inputs and their values in NumPy."""
