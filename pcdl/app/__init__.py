"""The application: one user of the core, which turns a config into a run folder and a report."""
