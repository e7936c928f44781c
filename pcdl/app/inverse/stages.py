"""Gives `InverseStages` to `launch`."""

from pcdl.app.inverse_training import InverseStages  # noqa: F401
