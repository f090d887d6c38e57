"""Kernels on the cores of one train, each with axes (left, site, right). Knows no patches."""
