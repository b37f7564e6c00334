"""The papers' simulations: ``python -m benchmarks.replication.FAMILY``."""
