"""The map that follows the scales, and the sparse algebra under it."""
