"""The experiments of the paper that span many inputs or many runs, with their figures."""
