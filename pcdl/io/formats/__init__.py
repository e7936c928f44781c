"""One module per family of files. Each has `list_arrays(path, options)`, giving `Stored` arrays."""
