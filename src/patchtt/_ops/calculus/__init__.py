"""Operators of small bond on collections: affine maps, stencils and running sums."""
