"""Benchmarks against NUTS and nutpie. Run `python -m benchmarks --help`."""
