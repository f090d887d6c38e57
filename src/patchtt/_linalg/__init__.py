"""Dense linear algebra: array backends, QR and SVD, norms, and the prrLU."""
