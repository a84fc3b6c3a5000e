"""Runs that outlast a call: their format, their folder, and whose they are."""
