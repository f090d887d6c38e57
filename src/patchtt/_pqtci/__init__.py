"""Patched quantics tensor cross interpolation (pQTCI) of Grosso et al. Start at `pqtci.py`."""
