# Only C-level functions: see interrupts.pxd.
