"""Any function of some collections, applied point by point.

`function.py` is the entry point. On each region, `problem.py` chooses between computing all values
and the three kinds of cross interpolation in `tci.py`. Before that, `probe.py` records the
function's steps at single points, from which `features.py` learns where it makes narrow features
and `noise.py` how far it magnifies rounding errors. `underflow.py` finds values that are too small.
"""
