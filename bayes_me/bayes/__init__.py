"""NUTS for any PyMC model, and the checks of its draws. Internal."""
