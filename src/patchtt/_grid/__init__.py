"""Grids and their regions, in the quantics representation. This package knows no tensors.

It defines the words that the rest of the library uses.

Variable, position, coordinate (`variables`)
    A *variable* has a name and M points. The *position* m = 0, ..., M - 1 numbers a point, and its
    *coordinate* x_m is what the user's function receives.
Digit (`digit_grid`)
    A position is written in *quantics digits*, m = (s_0 s_1 ... s_{R-1}), from the coarsest scale
    to the finest. The digit ``("x", k)`` is s_k of the variable x. The number of its values is its
    *radix*: 2 for the paper's bits, and any factor of M in general.
Site, layout (`digit_grid`)
    A *site* is the place of one core in a tensor train. It holds one or more digits, and its index
    reads their values as one number. The *layout* lists the digits of each site.
Projector, region (`projector`)
    A *projector* fixes the values of some digits, as p_l1 ... p_lN do in the paper. The points that
    have these values are its *region*. A patch is a projector with a train on its region.
Chain, multi-index (`chain`)
    The *chain* of a region consists of the sites that keep a free digit. A patch has cores on these
    alone. A *multi-index* names a point of the region by the index of each site of the chain.
Code (`codes`)
    The *code* of a point is a column of integers that holds its position in each variable. Points
    are passed around as codes, which mean the same in every region and in every layout.

Examples
--------
Two variables of three bits, in the layout that fuses the bits of each scale:

>>> import numpy as np
>>> from patchtt._grid.chain import chain_of
>>> from patchtt._grid.grid import Grid, checked_grid
>>> from patchtt._grid.projector import Projector
>>> grid = checked_grid(Grid({"x": (0, 1), "y": (0, 1)}, bits=3, layout="fused"))
>>> grid.sites
((('x', 0), ('y', 0)), (('x', 1), ('y', 1)), (('x', 2), ('y', 2)))

The region 3/4 <= x < 1, 0 <= y < 1/2 fixes all of site 0 and half of site 1:

>>> projector = Projector({("x", 0): 1, ("y", 0): 0, ("x", 1): 1})
>>> chain = chain_of(grid, projector)
>>> chain.sites, chain.dims
((1, 2), (2, 4))

Its point (7/8, 1/4) has the positions 7 = (111) and 2 = (010), which are also its code. Its
multi-index is y_1 = 1 on site 1, and (x_2 y_2) = (10) = 2 on site 2:

>>> code = chain.coding.nearest([np.array([7 / 8]), np.array([1 / 4])])
>>> code.T.tolist(), chain.indices(code).T.tolist()
([[7, 2]], [[1, 2]])

A multi-index knows only the free digits. The region's origin adds the fixed ones:

>>> (chain.codes(np.array([[1], [2]])) + chain.coding.origin(projector)).T.tolist()
[[7, 2]]
"""
