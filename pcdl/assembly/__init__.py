"""Where the names in a config become parts. A recipe is a choice of parts, not a code path."""
