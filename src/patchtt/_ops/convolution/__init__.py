"""The convolution r(m) = sum_s f(s) g(m - s) of a function f with a kernel g.

problem.py states it in positions, and convolve.py chooses a route. The route "toeplitz" is a
product with the matrix g(m - s). The others use the convolution theorem, by which the DFT of a
circular convolution is the product of the DFTs:

- "dense" (convolve.py) on arrays of all values;
- "transforms" and "serial" (by_transforms.py) on trains, in their own layout or the serial one;
- "band" (band/) on slices, each of which is sampled on its own coarse grid.
"""
