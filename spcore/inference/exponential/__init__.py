"""Poisson pseudo-likelihood for E y = exp(S⁻¹(Xβ + effects)), in any layout of the data.

A family supplies an `ExponentialMean`. Arrays run over its N cells along their last axis.
"""
