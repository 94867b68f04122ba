"""Fits, and comparisons of them."""
