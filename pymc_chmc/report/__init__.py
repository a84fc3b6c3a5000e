"""What users read: scores, plots, progress and warnings."""
