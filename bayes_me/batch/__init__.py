"""``bayes-me fit``: from a specification and a data file to a folder of results."""
