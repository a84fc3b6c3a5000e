"""The kernel that sums discrete variables out or moves them, around one for the rest."""
