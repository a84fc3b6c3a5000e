"""Split a density into an expensive part, of a few parameters, and a cheap one, of many."""
