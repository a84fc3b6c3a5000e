"""Split a density into a dear part, of a few parameters, and a cheap one, of many."""
