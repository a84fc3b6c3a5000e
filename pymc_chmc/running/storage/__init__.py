"""Runs that outlast a call: their folder, their record, and whose they are."""
