"""A trained model: its predictions, their calibration, and their scores."""
