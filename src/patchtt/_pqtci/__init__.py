"""Patched cross interpolation of a function (pQTCI in Grosso et al.)."""
