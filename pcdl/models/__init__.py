"""Flax modules that map a coefficient field to a solution or to a density over solutions."""
