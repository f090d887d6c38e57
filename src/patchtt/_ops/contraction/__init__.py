"""Patched and adaptive patched contraction, after Grosso et al.

The product is C(e, p, q) = sum_s A(e, p, s) B(e, s, q), where each letter stands for any number of
variables. That covers the paper's MPO-MPO contraction (no e), the element-wise product (only e) and
the outer product. The paper's steps are here:

1. Two patches are *compatible* if they agree on every digit that both fix. Only such pairs
   contribute, and `plan.py` finds them.
2. The product of a pair inherits the fixed digits of e, p and q. `products.py` cuts these regions
   into disjoint *output regions*, each with the pairs that cover it.
3. One of the `kernels.py` computes the sum over an output region's pairs, and stops early if a bond
   passes the cap. `problem.py` chooses the kernel.
4. The `PatchCompressor` of `_budget` then splits that region along its next free site, and the
   parts are computed anew. In the end, neighbouring patches are merged where their bonds allow it.

The differences from the paper are these:

- An element-wise variable stays one index, and is not written as a diagonal MPO.
- The pairs of a region are truncated together, so no partial sum has to stay within the cap.
- All regions share one error budget relative to the whole result, which the paper suggests but
  does not use in its examples. The error of a kernel is measured, and counts towards that budget.
- The cap is `max_bond`. By default there is none, and a region is split only if its kernel would
  need too much memory or cannot meet the tolerance.
- Under the Frobenius contract, pairs whose norms are negligible are left out.
- A kernel gives up only well above the cap. If it finishes, and its train is still too large, the
  parts of the region are cut from that train instead of being multiplied again.

`stencils.py` repeats a product in extended precision, if the entries of an operator have cancelled.
"""
