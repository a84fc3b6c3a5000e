"""A density and its gradient as operations on vectors: rewritten, differentiated and run."""
