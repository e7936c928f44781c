"""Read the input files of the Eclipse and OPM Flow reservoir simulators, which are called decks."""
