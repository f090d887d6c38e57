"""The error budget of an operation, and the truncations that spend it."""
