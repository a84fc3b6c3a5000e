"""A model with discrete unknowns, as a density of its continuous ones."""
