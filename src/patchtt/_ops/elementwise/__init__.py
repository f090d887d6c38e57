"""Any function of some collections, applied point by point.

`function.py` is the entry point, and has the steps. On each region, `problem.py` chooses between
computing all values and the three kinds of cross interpolation in `tci.py`. Before that, `probe.py`
records the function's steps at single points, from which `features.py` learns where it makes narrow
features and `noise.py` how far it magnifies rounding errors. Afterwards `inherited.py` tries the
errors of the operands.

A function of small arrays takes the same steps, from `arrays.py`, with the subclasses in
`array_probe.py` and `array_problem.py`. `inverse.py` has the one that inverts matrices.
"""
