"""Priors, to pass as `prior={"kappa": LogNormal(...), "joint": [Shrinkage(...)], ...}`."""

from typing import Any

import numpy as np

from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.models.distributions import (
    Distribution,
    Flat,
    Gamma,
    InverseGamma,
    LogFlat,
    LogNormal,
    Normal,
    OnSquare,
    TruncatedInverseGamma,
    Uniform,
)
from jaxterm.models.priors.joint import (
    EigenvaluePenalty,
    Feller,
    JointPrior,
    Rank,
    SchotmanVanDijk,
    Shrinkage,
)

__all__ = [
    "Distribution",
    "EigenvaluePenalty",
    "Feller",
    "Flat",
    "Gamma",
    "InverseGamma",
    "JointPrior",
    "LogFlat",
    "LogNormal",
    "Normal",
    "OnSquare",
    "Rank",
    "SchotmanVanDijk",
    "Shrinkage",
    "TruncatedInverseGamma",
    "Uniform",
    "near_unit_root",
]

_PERCENT = 0.01


def near_unit_root(panel: Panel, highest: float = 0.995) -> dict[str, Any]:
    """The prior of the near-unit-root paper's section 5, for `Affine.a1_3(noise="per_maturity")`.

    It is converted from percent to decimals. Each noise variance is cut off at the sample
    variance of its yield, and no eigenvalue of exp(-kappa dt) may exceed `highest`.
    """
    if not isinstance(panel, Panel) or np.any(np.sum(~np.isnan(panel.yields), axis=0) < 2):
        raise InputError("near_unit_root takes a jt.Panel with two or more yields per maturity.")
    dt = np.median(panel.dt)
    # A square-root factor's sigma^2 has the units of a rate, a Gaussian one's of its square.
    variance_units = np.array([_PERCENT, _PERCENT**2, _PERCENT**2])
    noise = TruncatedInverseGamma(1.0, _PERCENT**2, np.nanvar(panel.yields, axis=0, ddof=1))
    return {
        # A uniform exp(-kappa dt).
        "kappa": Gamma(1.0, dt),
        "sigma": OnSquare(InverseGamma(1.0, variance_units)),
        "kappa_q": Gamma(1.0, 1.0),
        "theta_q": Gamma(1.0, 1 / _PERCENT),
        "shift": Normal(0.0, np.sqrt(1000) * _PERCENT),
        # The paper's is flat; this has the spread of a uniform entry of exp(-kappa dt).
        "coupling": Normal(0.0, 1 / (np.sqrt(3) * dt)),
        "noise": OnSquare(noise),
        "joint": [Shrinkage(highest, dt), SchotmanVanDijk(dt), Feller(), Rank(panel.maturities)],
    }
