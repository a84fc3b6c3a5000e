"""Surrogate transitions: moves on a cheap emulator, corrected by the exact density."""
