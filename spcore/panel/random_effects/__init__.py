"""Panels with random unit effects, or with none, by maximum likelihood."""
