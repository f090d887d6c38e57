"""Tensor cross interpolation (TCI) of one region."""
