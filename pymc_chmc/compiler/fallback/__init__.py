"""Graphs that PyTensor compiles, since we cannot read them or were told not to."""
