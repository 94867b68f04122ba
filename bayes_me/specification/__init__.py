"""What the user states, as frozen values: formulas, errors, covariances, families and priors."""
