"""Dense linear algebra: array backends, QR and SVD, norms, Chebyshev nodes, and the prrLU."""
