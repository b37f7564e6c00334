"""The sparse engine: factors, selected inverses and spatial filters."""
