"""Read from a model's graph which variables are scales, and how the density depends on them."""
