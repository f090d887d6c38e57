"""Pointwise truncation of a tensor train, by interpolative decompositions of its values.

An SVD in an orthogonal gauge weighs a feature by its area. It deletes a narrow peak, and beside a
tall one it cannot hold a background whose weight is below rounding. This package truncates values
of the function instead, and bounds the largest modulus of the error, its mean modulus and its root
mean square at once. Arrays named `sizes`, `error`, `allowed` or `floor` hold these three norms.

The interpolative gauge
-----------------------
A bond divides a point into a prefix x and a suffix y. If the function has a low rank there, some
pivot prefixes x_i and pivot suffixes y_j give all its values:

    f(x, y) = sum_ij u_i(x) A_ij v_j(y),    where A_ij = f(x_i, y_j).

The u_i and v_j are the *cardinal functions* of the pivots: u_i(x_k) is 1 if k = i and otherwise 0,
as for Lagrange polynomials. The pivots are nested, so each is a pivot of the neighbouring bond with
one more index, and the cardinal functions are products of cores that hold interpolation weights. A
train of such cores on both sides of one matrix of values is in the *interpolative gauge*. Pivoting
keeps the weights, and in practice the cardinal functions, of order 1.

An error in an entry is an error at a point
-------------------------------------------
Truncating the bond is an interpolative decomposition A = W A[I] + S, which keeps the rows I. The
weights W become a core, and dropping the residual S changes the function by

    e(x, y) = sum_ij u_i(x) S_ij v_j(y),    so that e(x_i, y_j) = S_ij.

Each entry of S is thus the error at one point of the grid, however narrow the feature there. The
error between the pivots is interpolated from these, so max |e| is a small multiple of max |S_ij|.

The mean and the root mean square
---------------------------------
Write <.> for the mean over all prefixes, or over all suffixes. The *moments* of the cardinal
functions are their mean moduli m_i = <|u_i|> and their Gram matrix G_ik = <conj(u_i) u_k>, and
likewise n_j and H_jl for the v_j. Then

    <|e|>   <= sum_ij m_i |S_ij| n_j,
    <|e|^2>  = sum_ijkl conj(S_ij) G_ik H_jl S_kl  ~  sum_ij G_ii |S_ij|^2 H_jj.

The pair (m_i, G_ii) is the *volume* of a pivot: the share of the region for which it stands. A
pivot on a narrow peak has a tiny volume, and one on the background a large one. The elimination
steers by the two sums over volumes, and the Gram matrices then measure its result exactly. The
moments pass from bond to bond at the cost of one matrix product. G is exact, but m is an estimate,
and where it would overrate the mean modulus of a concentrated function, the sweep samples that.

The steps
---------
1. `columns`: a sweep from the right picks the pivot suffixes of every bond, called its *columns*,
   and follows their moments. The columns of a train span it down to rounding. Those of a product
   would be too many, and are a sample.
2. `sweep`: a sweep from the left evaluates A on the prefixes kept so far, extended by one site,
   and on the columns. It gives each bond a share of the allowed error, and `bond` finds W and I.
3. `truncate` searches for the largest error between the pivots, and repeats step 2 with a tighter
   aim until the error is allowed. Where the columns are a sample, `sampled` also repeats step 1
   with more of them.

The function comes from an oracle (`_sampling/oracle.py`), and need not exist as a train: `products`
has the oracles of products and element-wise functions, and `union` that of a sum of disjoint
patches. `idle_bonds` and `reorder` use the same gauge to drop redundant indices and to swap sites.
"""
