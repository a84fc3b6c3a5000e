"""The one reader, from PyTensor's graphs to expressions."""
