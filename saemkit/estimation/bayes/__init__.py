"""The Gibbs sampler and its priors."""
