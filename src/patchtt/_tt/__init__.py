"""Algorithms on the cores of one tensor train, each with the axes (left, site, right)."""
