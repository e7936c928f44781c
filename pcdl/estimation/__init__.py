"""Estimate means, variances, quantiles and probabilities of a function of a random input."""
