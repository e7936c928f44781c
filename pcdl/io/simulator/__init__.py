"""Run the user's own MODFLOW 6 as a forward model, on private copies of the model's files."""
