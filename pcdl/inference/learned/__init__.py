"""Learned posteriors: a generative model of K, conditioned on wells and guided by the solver."""
