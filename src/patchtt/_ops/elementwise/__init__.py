"""Any function of some collections, applied point by point.

`function.py` is the entry point. On each region, `problem.py` chooses between computing all values
and the three kinds of cross interpolation in `tci.py`. `diagnostics.py` finds out what the function
makes of errors that its operands already have, and `ufuncs.py` adapts numpy's ufuncs.
"""
