"""Linear systems whose operator, right-hand side and solution are patched trains.

`solve` cuts the equation into regions of independent systems, and `problem` chooses each region's
route. There are three families.

- Small systems go to LAPACK (`dense`), or to cross interpolation if they are many
  (`small_systems`).
- An operator that knows its terms has the routes in `differential`. `green`, `first_order` and
  `preconditioned` work on any number of bits, `serial` sweeps in the layout in which that is
  fastest, and `sparse` serves a coarse grid. `constant_part` collects the constant terms,
  `boundary` turns boundary values into sources, and `trains` has the arithmetic.
- Any operator can have the AMEn method. From the outside in, that is the runs in `convergence`, the
  sweep in `amen`, and the system for a single core in `local`. `system` holds A and b, and
  `interfaces` their projections.
"""
