"""The discrete Fourier transform F(q) = sum_m f(m) exp(-2 pi i q m / N), for N = 2^R points.

The inverse has the other sign and a factor 1 / N. The *coefficients* of f are c_q = F(q) / N.

`transform` multiplies f by the quantum Fourier `operator`, unless `by_fft` is cheaper, which
samples f on as many coarse digits as its band needs. Both measure their result against the exact
sums of `check`. `sampling` has what the convolutions use too, and `spectrum` prepares a transform
for plotting.
"""
