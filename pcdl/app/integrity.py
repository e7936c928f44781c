"""Moved to pcdl.surrogate.saving.integrity."""

from pcdl.surrogate.saving.integrity import CONFIG, read_json  # noqa: F401
