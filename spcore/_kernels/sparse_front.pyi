# Only C-level functions: see sparse_front.pxd.
