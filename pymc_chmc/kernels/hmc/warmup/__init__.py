"""The schedule of warm-up, and its tuners of the path."""
