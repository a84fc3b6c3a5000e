"""One chain: its options, its state and its loop. No PyMC from here down."""
