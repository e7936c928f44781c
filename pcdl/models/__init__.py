"""Flax modules.

`Regressor` and `Flow` are models of a problem's solution. The networks inside them are built as
`Network(outputs)` and called as `network(x, train)` on channels-last images, as your own may be.
"""

from pcdl.models import bijectors
from pcdl.models.densed import Decoder, DenseED
from pcdl.models.flow import Flow
from pcdl.models.glow import Glow
from pcdl.models.mixture import Mixture
from pcdl.models.mlp import MLP
from pcdl.models.regressor import Regressor, log_features, raw_features
from pcdl.models.unet import UNet

__all__ = [
    "MLP",
    "Decoder",
    "DenseED",
    "Flow",
    "Glow",
    "Mixture",
    "Regressor",
    "UNet",
    "bijectors",
    "log_features",
    "raw_features",
]
