"""Models of a problem's solution, and the networks inside them, as Flax modules.

A network is built as `Network(outputs)` and called as `network(x, train)` on channels-last images.
Your own may be any such module. For a new kind of model, subclass `Model` or `Generative`.
"""

from pcdl.models import bijectors
from pcdl.models.features import log_features, raw_features
from pcdl.models.generative.flow import Flow
from pcdl.models.generative.flow_matching import FlowMatching
from pcdl.models.generative.glow import Glow
from pcdl.models.generative.mixture import Mixture
from pcdl.models.model import Generative, Model
from pcdl.models.networks.densed import Decoder, DenseED
from pcdl.models.networks.fno import FNO
from pcdl.models.networks.mlp import MLP
from pcdl.models.networks.unet import UNet
from pcdl.models.regressor import Regressor

__all__ = [
    "FNO",
    "MLP",
    "Decoder",
    "DenseED",
    "Flow",
    "FlowMatching",
    "Generative",
    "Glow",
    "Mixture",
    "Model",
    "Regressor",
    "UNet",
    "bijectors",
    "log_features",
    "raw_features",
]
