"""From a PyTensor graph to a function of a flat vector that compiled code can call."""
