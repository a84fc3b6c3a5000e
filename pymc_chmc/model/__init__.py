"""A PyMC model as a density, its recorded values and its scale map."""
