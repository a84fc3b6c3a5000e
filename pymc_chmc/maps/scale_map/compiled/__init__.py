"""The scale map as the kernel runs it."""
