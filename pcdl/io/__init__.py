"""Files in and out: the readers of field files, and writers whose files appear whole."""
