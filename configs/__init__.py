"""One short file for each experiment. They are installed with the package, as `pcdl.configs`."""
