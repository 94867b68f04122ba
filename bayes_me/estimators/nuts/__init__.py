"""NUTS for any PyMC model, and the checks of its draws."""

from bayes_me.backend.compat import import_arviz

# Before PyMC imports it, which would print ArviZ's notice in the middle of a fit.
import_arviz()
