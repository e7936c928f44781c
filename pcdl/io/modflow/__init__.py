"""Read and write whole MODFLOW 6 models."""
