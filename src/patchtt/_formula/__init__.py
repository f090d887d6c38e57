"""Formulas: element-wise steps that are recorded, and later computed as one operation.

A step that is truncated to its tolerance can ruin the next one. In ``1 / (exp(10 * E) + 1)`` the
exponential is stored to 1e-8 of its largest value, which loses the 1. So an element-wise step
computes nothing. It extends a `Formula`, whose value is computed from its *leaves*, the stored
collections, when it is first needed. That value depends on the formula alone, and never on which of
its intermediates have been computed before.

- `graph.py` has the data: leaves, steps and their graph.
- `steps.py` adds a step, and finds the grid and the type of its result.
- `values.py` evaluates a formula on arrays of its leaves' values.
- `ties.py` settles the jumps that rounding errors would decide.
- `polynomial.py` computes sums and products by their kernels, with a running error bound.
- `compute.py` chooses between that and one cross interpolation of the whole formula.
- `inherited.py` finds what the errors of the leaves do to the result.
- `sensitivity.py` estimates what errors do within a formula.
- `history.py` keeps the formula of a long loop bounded, by storing some of its older steps.
"""
