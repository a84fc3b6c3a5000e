"""The structure of a density that the scale map follows."""
