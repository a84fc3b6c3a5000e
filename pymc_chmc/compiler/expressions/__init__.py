"""Expressions on flat vectors."""
