"""This package defines the linear model on arrays: design, drift, noise and priors."""
