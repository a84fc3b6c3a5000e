"""The posterior that is sampled, and the values that a result records."""
