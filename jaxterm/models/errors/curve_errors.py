"""The error law of a further curve."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxterm.models.distributions import LogNormal, Normal, Uniform
from jaxterm.models.errors.laws import MOST_PERSISTENCE, lasting_share
from jaxterm.models.errors.measurement import Errors, Measurement
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.processes.process import Process
from jaxterm.shapes import ByMaturity

# `noise` is the size at this maturity. Shorter ones than the second share its size.
_USUAL_YEARS, _SHORTEST_YEARS = 10.0, 1.0


class CurveErrors(Measurement):
    """Persistent normal errors, whose parameters' names begin with `prefix`.

    At m years their size is `noise` (10 / m) ** `noise_decay`, which serves any number of
    maturities. After a gap they start afresh, so that the factors still integrate out quickly.
    """

    prefix: str = eqx.field(static=True)
    errors: ClassVar[str] = "persistent"
    bridges_gaps: ClassVar[bool] = False

    def __init__(self, prefix: str) -> None:
        self.noise, self.prefix = "common", prefix

    def parameters(self, maturities: int) -> tuple[Parameter, ...]:
        size, start = LogNormal(math.log(1e-3), 1.0), LogNormal(math.log(3e-3), 0.2)
        return (
            Parameter(f"{self.prefix}_noise", (), size, 0.0, start=start),
            Parameter(f"{self.prefix}_noise_decay", (), Normal(1.0, 0.5), start=Normal(1.0, 0.1)),
            Parameter(
                f"{self.prefix}_persistence",
                (),
                Uniform(0.0, MOST_PERSISTENCE),
                0.0,
                1.0,
                start=Uniform(0.4, 0.8),
                reaches_low=True,
                rests_at_ends=True,
            ),
        )

    def scale(self, process: Process, params: Params, maturities: ByMaturity) -> ByMaturity:
        size, decay = (params.values[f"{self.prefix}_{x}"] for x in ("noise", "noise_decay"))
        return size * (_USUAL_YEARS / jnp.maximum(maturities, _SHORTEST_YEARS)) ** decay

    def autocorrelation(self, params: Params, years: Errors) -> Errors:
        return lasting_share(params.values[f"{self.prefix}_persistence"], years)
