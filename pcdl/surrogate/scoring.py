"""The former home of two names."""

from pcdl.surrogate.metrics import Scores, accuracy

__all__ = ["Scores", "accuracy"]
