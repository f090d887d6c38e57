"""Patched and adaptive contraction, which includes element-wise products."""
