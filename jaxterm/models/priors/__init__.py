"""Priors, to pass as `prior={"kappa": LogNormal(...), "joint": [Shrinkage(...)], ...}`."""

from jaxterm.models.priors.joint import (
    EigenvaluePenalty,
    Feller,
    JointPrior,
    Rank,
    SchotmanVanDijk,
    Shrinkage,
)
from jaxterm.models.priors.presets import near_unit_root
from jaxterm.models.priors.single import (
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
