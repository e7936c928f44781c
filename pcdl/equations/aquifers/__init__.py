"""Groundwater flow in layered aquifers, by the finite volumes and time steps of MODFLOW 6."""
