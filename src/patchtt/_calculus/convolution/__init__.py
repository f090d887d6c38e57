"""Convolutions, with one route to a file."""
