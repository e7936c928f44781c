"""Solid mechanics: the surrogate of `composite`, against solvers and in whole studies."""
