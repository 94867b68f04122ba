"""Generalised quasi-likelihood for a count model's coefficients, with moments for the rest."""
