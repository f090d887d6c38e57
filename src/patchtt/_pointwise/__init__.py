"""Truncation of one train that keeps narrow features, in an interpolative gauge.

In that gauge the matrix at a bond holds values of the function, at some pivots on either side.
Each pivot stands for a *cardinal function*, which is 1 there and 0 at the others. An error in an
entry is then an error at a point, and the volume of the cardinal functions turns it into one of
the mean and of the root mean square. All arrays are numpy's, in double precision.
"""
