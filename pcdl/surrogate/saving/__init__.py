"""Write a trained model to a folder, and read it back without running any code from there."""
