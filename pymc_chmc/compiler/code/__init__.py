"""From an expression to the machine's instructions."""
