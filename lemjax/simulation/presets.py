"""The models that can be simulated by name."""

from collections.abc import Mapping
from types import MappingProxyType

from lemjax.models.discrete import Discrete
from lemjax.models.gaussian import Gaussian
from lemjax.models.lifetimes import Gamma

PRESETS: Mapping[str, Discrete | Gaussian] = MappingProxyType(
    {
        "fast-slow": Discrete(
            transition=[[0.7, 0.3], [0.3, 0.7]], lifetime=Gamma(shape=[20, 30], rate=[1, 1])
        ),
        # The paper draws this model but gives no values, so these are ours.
        "equal-mean": Discrete(
            transition=[[0.9, 0.1], [0.1, 0.9]], lifetime=Gamma(shape=[2, 30], rate=[2, 30])
        ),
        "paper-continuous": Gaussian(
            A=[[1, 1], [0, 1]], state_variance=0.01, noise_variance=0.01, root_mean=[1, 0]
        ),
    }
)
