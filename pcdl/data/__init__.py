"""Random fields, and the readers and writers of field files."""
