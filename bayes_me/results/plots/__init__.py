"""Figures. Each returns its matplotlib ``Axes``, or an array of them."""
