"""Objectives, optimisers, the jitted step, the loop and its checkpoints."""
