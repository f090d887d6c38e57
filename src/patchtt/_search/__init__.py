"""Searches for the worst point of an approximation, and the places where they look."""
