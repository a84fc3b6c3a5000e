"""Sum discrete unknowns out of a log density, and draw them back."""
