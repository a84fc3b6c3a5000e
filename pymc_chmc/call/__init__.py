"""One call of `sample` or of the step, from its arguments to its result."""
