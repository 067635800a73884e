"""The linear model on arrays: design, drift, noise and priors."""
