"""The route "band": a circular convolution by FFTs, in which each slice has its own coarse grid.

It is made for functions such as a Green's function G(n, x). These are rough in one *leading
variable* n, the Matsubara frequency, which may have any length. In the other summed variables x
they are smooth, and the more so the higher n is. Variables that are not summed over, such as
orbital indices, are *components*, and only add axes to the arrays.

1. Each operand is interpolated in n from its *slices* at some tens of *nodes* n_a,

       f(n, x) = sum_a P_a(n) f(n_a, x),        g(n, x) = sum_b Q_b(n) g(n_b, x).

   The cardinal functions P_a are a `Basis` (basis.py), which operand.py fits to samples.
2. Each slice is averaged over the cells of a coarse grid and transformed by an FFT (operand.py).
   That gives its *spectrum* f_a(q) on a *band* of low frequencies q (spectra.py). The band doubles
   until the slice's aliasing error no longer matters in the result (product.py).
3. The convolutions C_ab of P_a with Q_b get a basis too. At its nodes m_l, the result has

       r_l(q) = sum_ab C_ab(m_l) f_a(q) g_b(q),

   in which only the slices whose bands reach q take part (product.py).
4. An independent check compares these with sums over every point of the operands. If it fails, the
   route starts again with a tighter working tolerance, and at last declines (route.py).
5. The result is cut along n into regions, each of which needs only its own band and a few functions
   of n (regions.py). Each returns to the fine grid by Chebyshev interpolation (upsampling.py).

Throughout, the operands are divided by their norms. The three norms of an error are its largest
modulus, its 1-norm and its 2-norm, with sums over n and means over the other variables.
"""
