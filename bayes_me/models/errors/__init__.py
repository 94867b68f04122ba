"""Continuous covariates with errors: what the user states, and the layer that follows from it."""
