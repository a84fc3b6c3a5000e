"""The factor graph: which rows of a density read which of a variable's elements."""
