"""A cheap stand-in for an expensive log density, fitted to its values alone."""
