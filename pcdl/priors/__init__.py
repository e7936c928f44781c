"""Draw random inputs. Each prior is a function `key -> K` that works under `jit` and `vmap`.

Any function of a key serves as well, and may return a dict of fields and scalars.
"""

from pcdl.priors.elementary import ensemble, from_latent, lognormal, normal
from pcdl.priors.facies import channels, crops, thresholded
from pcdl.priors.gaussian_field import gaussian
from pcdl.priors.karhunen_loeve import kle
from pcdl.priors.prior import Prior, combine
from pcdl.priors.warping import warped

__all__ = [
    "Prior",
    "channels",
    "combine",
    "crops",
    "ensemble",
    "from_latent",
    "gaussian",
    "kle",
    "lognormal",
    "normal",
    "thresholded",
    "warped",
]
