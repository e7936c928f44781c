"""The form in which fields travel on the host, between files, solvers and models."""

import numpy as np
from jaxtyping import Float

Stack = Float[np.ndarray, "count row column"]
Stacks = dict[str, Stack]  # by field
