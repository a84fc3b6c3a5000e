"""Changes of coordinates, one a file. `interface.py` says what each must offer."""
