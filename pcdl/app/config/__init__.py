"""The keys of a config, where configs come from, and the checks that they must pass."""
