"""Changes of coordinates, and their fitting. `interface.py` says what each must have."""
