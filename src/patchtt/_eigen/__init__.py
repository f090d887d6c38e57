"""A few eigenvalues and eigenvectors of a Hermitian operator.

`eigsh` chooses between four routes, and `levels` says which levels they must find and how well.

- A small matrix goes to LAPACK (`all_points`).
- A differential operator that knows its terms gets the Rayleigh-Ritz method on hp finite elements
  (`elements`). `mesh` has the cells and polynomials of one variable, `moments` integrates a patched
  function against them, `galerkin` is the operator in that basis, `indicators` says where to
  refine, and `trains` writes a vector back as a tensor train.
- If that has no low rank but the grid is coarse, it becomes a sparse matrix (`all_points`).
- Any other operator gets block DMRG (`dmrg`), on the sweeps of `_solve`.

The last three share the iteration in `lobpcg`.
"""
