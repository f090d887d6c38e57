"""The convolution r(m) = sum_s f(s) g(m - s) of a function f with a kernel g.

`problem` states it in positions. `convolve` chooses among four routes, and holds the general one, a
product with the Toeplitz matrix of g. The other three rest on the convolution theorem, by which the
DFT of a circular convolution is the product of the DFTs. `by_fft` transforms dense arrays and
`by_transforms` trains. `by_band` transforms samples on a coarse grid: it takes them from `factors`,
multiplies their `spectra`, and returns to the fine grid by `upsampling`.
"""
