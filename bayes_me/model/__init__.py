"""`build`: prepared data and parameters become graphs. Also parameters' names and priors."""
