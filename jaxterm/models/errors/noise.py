"""Which maturities share a measurement error's size, and which have no error."""

from collections.abc import Sequence

import numpy as np

from jaxterm.checks import require_choice
from jaxterm.errors import InputError

NoiseStructure = str | tuple[int | None, ...]


def as_noise_structure(noise: object) -> NoiseStructure:
    """`"common"`, `"per_maturity"`, or group numbers in the order that their labels appear.

    None stays None, and marks a maturity free of error.
    """
    if isinstance(noise, str) or not isinstance(noise, Sequence | np.ndarray) or not len(noise):
        return require_choice(
            noise, "noise (unless it lists a group per maturity)", ("common", "per_maturity")
        )
    if any(isinstance(label, float) for label in noise):
        raise InputError(
            f"noise={noise} must list a group label (an integer or a name) per maturity. To set "
            'the standard deviations, pass fixed={"noise": ...}.'
        )
    labels = [label for label in dict.fromkeys(noise) if label is not None]
    return tuple(None if label is None else labels.index(label) for label in noise)


def check_error_free(noise: NoiseStructure, factors: int) -> None:
    """Refuse error-free maturities that are too few or too many to reveal the factors."""
    exact = noise.count(None) if isinstance(noise, tuple) else 0
    if exact not in {0, factors}:
        raise InputError(
            f"noise={list(noise)} declares {exact} maturities free of error; declare none, or one "
            f"for each of the {factors} factors. To make fewer nearly exact, give them a group of "
            'their own and hold it small with fixed={"noise": [1e-5, None]}.'
        )


def noise_shape(noise: NoiseStructure, maturities: int) -> tuple[int, ...]:
    """The shape of the parameter `noise`; (0,) if no maturity has an error."""
    if isinstance(noise, tuple):
        return (len(set(noise) - {None}),)
    return () if noise == "common" else (maturities,)
