"""The forms for latent classes, variances by group, bounds and priors."""
