# Only C-level functions: see blocks.pxd.
