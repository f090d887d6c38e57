"""Linear systems whose operator, right-hand side and solution are patched trains.

`solve` cuts the equation into regions of independent systems, and `problem` gives each region to
LAPACK (`dense`), to cross interpolation (`small_systems`) or to the AMEn method. From the outside
in, that method is the runs in `convergence`, the sweep in `amen`, and the system for a single core
in `local`. `serial` moves a system to the layout in which the sweeps are fastest.
"""
