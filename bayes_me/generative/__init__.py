"""A model as its data arose, for PyMC's own tools: parameters, truths and effects, and records."""
