"""The convolution r(m) = sum_s f(s) g(m - s) of a function f with a kernel g.

`problem` states it in positions. `convolve` chooses among five routes, and holds two: a product
with the Toeplitz matrix of g, and the convolution theorem on dense arrays. By that theorem, the DFT
of a circular convolution is the product of the DFTs. `by_transforms` applies it to trains, in their
own layout or the serial one, and `by_band` to `slices` that are each sampled on their own coarse
grid. Its docstring introduces `bands`, `basis`, `shells` and `upsampling`.
"""
