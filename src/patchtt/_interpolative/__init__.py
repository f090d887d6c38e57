"""Pointwise truncation of one train, in an interpolative gauge."""
