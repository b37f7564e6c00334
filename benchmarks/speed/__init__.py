"""Speed cases. Each module lists its own in ``CASES``; see `benchmarks.harness`."""
