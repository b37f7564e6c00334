"""Pointers into the arrays of a supernodal tree."""

import numpy as np


cdef class TreeView:
    """Holds the arrays of a `spcore.linalg.sparse.tree.SupernodalTree` for use without the GIL."""

    def __cinit__(self, tree):
        self.arrays, maps = [], tree.maps
        self.tree.n, self.tree.nodes = len(tree.order), len(tree.parent)
        self.tree.tallest = tree.tallest
        self.tree.order = self.wide(tree.order)
        self.tree.first = self.wide(tree.first)
        self.tree.child_start = self.wide(tree.child_start)
        self.tree.children = self.wide(tree.children)
        self.tree.row_start = self.wide(tree.row_start)
        self.tree.rows = self.narrow(maps.rows)
        self.tree.relative = self.narrow(maps.relative)
        self.tree.factor_start = self.wide(tree.factor_start)
        self.tree.entry_start = self.wide(maps.entry_start)
        self.tree.entry_source = self.wide(maps.entry_source)
        self.tree.entry_mirror = self.wide(maps.entry_mirror)
        self.tree.entry_row = self.narrow(maps.entry_row)
        self.tree.entry_col = self.narrow(maps.entry_col)

    cdef const int64_t* wide(self, array) except NULL:
        cdef const int64_t[::1] view = array if len(array) else np.zeros(1, np.int64)
        self.arrays.append(view)
        return &view[0]

    cdef const int32_t* narrow(self, array) except NULL:
        cdef const int32_t[::1] view = array if len(array) else np.zeros(1, np.int32)
        self.arrays.append(view)
        return &view[0]
