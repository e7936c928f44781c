"""Draw the figures and write the HTML report of a run."""
