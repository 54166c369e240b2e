"""`Diffusion`: a model's factors and short rate under one measure, as its author states them."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.checks import array_module, is_traced
from jaxterm.errors import InputError
from jaxterm.models.processes.dynamics import Coefficients, slope_matrices
from jaxterm.models.processes.square_root import SquareRoot
from jaxterm.shapes import Array, ByFactor, Numbers, Table
from jaxterm.special import small_matrix as sm
from jaxterm.special.eigenvalues import eigenvalues

Entries = Mapping[tuple[int, int], Any]


class Diffusion(eqx.Module):
    """Factors x, the square-root ones first, and the short rate `shift` + `weights`'x.

        dx_i = (drift_i - kappa_i x_i - sum_j coupling_ij x_j) dt + sigma_i sqrt(s_i) dW_i

    For a square-root factor s_i = x_i, and for a Gaussian one s_i = 1 + sum_j beta_ij x_j.
    Matrices are given as {(i, j): value} with their zeros left out. The entries that are present
    decide whether loadings and transitions have a closed form.

    Args:
        drift, kappa, sigma: one value per factor. A square-root factor's drift must be positive.
        coupling: i != j. A square-root factor may lean only on square-root factors, and only with
            a coupling that is not positive.
        correlation: i < j, both Gaussian. Their covariance is correlation_ij sigma_i sigma_j.
        beta: Gaussian i and square-root j; not negative.
        shift: a number.
        weights: one per factor, or None for all ones.
    """

    drift: Array
    kappa: Array
    sigma: Array
    coupling: dict[tuple[int, int], Array]
    correlation: dict[tuple[int, int], Array]
    beta: dict[tuple[int, int], Array]
    shift: Array
    weights: Array | None

    def __init__(
        self,
        drift: Numbers,
        kappa: Numbers,
        sigma: Numbers,
        *,
        coupling: Entries | None = None,
        correlation: Entries | None = None,
        beta: Entries | None = None,
        shift: Any = 0.0,
        weights: Any = None,
    ) -> None:
        self.drift, self.kappa, self.sigma = map(_vector, (drift, kappa, sigma))
        self.coupling, self.correlation, self.beta = (
            dict(entries or {}) for entries in (coupling, correlation, beta)
        )
        self.shift = shift
        self.weights = None if weights is None else _vector(weights)

    def check_structure(self, factors: int, bounded: int) -> None:
        """Refuse shapes and entries that no admissible model with these counts has."""
        for name in ("drift", "kappa", "sigma", "weights"):
            if (value := getattr(self, name)) is not None and value.shape != (factors,):
                raise InputError(
                    f"The diffusion's {name} has shape {value.shape}; give one value for each of "
                    f"the model's {factors} factors."
                )
        allowed = {
            "coupling": (
                lambda i, j: i != j and (i >= bounded or j < bounded),
                "it joins two different factors, and no square-root one may lean on a Gaussian one",
            ),
            "correlation": (lambda i, j: bounded <= i < j, "it joins Gaussian factors i < j"),
            "beta": (lambda i, j: j < bounded <= i, "it joins a Gaussian i to a square-root j"),
        }
        for name, (is_allowed, rule) in allowed.items():
            for (i, j), value in getattr(self, name).items():
                if not (0 <= i < factors and 0 <= j < factors and is_allowed(i, j)):
                    raise InputError(
                        f"The diffusion cannot have {name}[{i}, {j}]: {rule}. The model has "
                        f"{factors} factors, counted from 0, and square_root_factors={bounded}."
                    )
                if np.ndim(value):
                    raise InputError(f"The diffusion's {name}[{i}, {j}] must be one number.")

    def conditions(self, bounded: int) -> dict[str, Any]:
        """Whether each condition holds that keeps variances from turning negative."""
        xp = array_module(self)
        feeds = [-value for (i, _), value in self.coupling.items() if i < bounded]
        holds = {"every sigma must be positive": xp.all(self.sigma > 0)}
        # Empty conditions are left out: under `vmap`, XLA takes seconds to fold them.
        if bounded:
            rule = "a square-root factor's drift at zero must be positive"
            holds[rule] = xp.all(self.drift[:bounded] > 0)
        for rule, values in (
            ("couplings between square-root factors must not be positive", feeds),
            ("beta must not be negative", list(self.beta.values())),
        ):
            if values:
                holds[rule] = xp.all(xp.array(values) >= 0)
        if self.correlation:
            rule = "the correlations must form a positive definite matrix"
            holds[rule] = xp.linalg.eigvalsh(self._correlation_matrix())[0] > 0
        return holds

    @property
    def rate_weights(self) -> ByFactor:
        """`weights`, or ones."""
        return jnp.ones(len(self.drift)) if self.weights is None else self.weights

    def is_separable(self, bounded: int) -> bool:
        """Whether each square-root factor is independent of all other factors."""
        return not self.beta and all(j >= bounded for _, j in self.coupling)

    def has_closed_form(self, bounded: int) -> bool:
        """Whether bond prices need no numerical solution of the Riccati equations."""
        return not bounded or (self.is_separable(bounded) and self.weights is None)

    def square_root(self, bounded: int) -> SquareRoot:
        """The square-root factors, each on its own."""
        return SquareRoot(self.drift[:bounded], self.kappa[:bounded], self.sigma[:bounded])

    def feeds(self, bounded: int) -> Table | None:
        """What each square-root factor's drift gains from each other one, if any does."""
        entries = {(i, j): -value for (i, j), value in self.coupling.items() if i < bounded}
        return jnp.asarray(_matrix(entries, bounded)) if entries else None

    def with_roots_held(self, bounded: int) -> Coefficients:
        """All factors, with the square-root ones standing still."""
        drift, kappa, covariance, slope = self.coefficients(bounded)
        moves = np.arange(len(drift)) >= bounded
        slopes = jnp.stack(slope_matrices(slope)[:bounded]) * moves
        return Coefficients(drift * moves, sm.dense(kappa) * moves[:, None], covariance, slopes)

    def gaussian(self, bounded: int) -> Coefficients:
        """The Gaussian factors on their own."""
        drift, kappa, covariance, _ = self.coefficients(bounded)
        kappa, covariance = (
            sm.Diagonal(x.entries[bounded:])
            if isinstance(x, sm.Diagonal)
            else x[bounded:, bounded:]
            for x in (kappa, covariance)
        )
        return Coefficients(drift[bounded:], kappa, covariance, None)

    def coefficients(self, bounded: int) -> Coefficients:
        """All factors, as matrices."""
        size, variance = len(self.drift), self.sigma**2
        own = np.eye(size)[:bounded]
        constant = self.sigma * (1 - own.sum(0))
        covariance: sm.Matrix = sm.Diagonal(constant**2)
        if self.correlation:
            covariance = self._correlation_matrix() * constant * constant[:, None]
        slope: sm.Matrix | None = None
        if bounded and (self.coupling or self.correlation or self.beta):
            exposure = own + _matrix(self.beta, size).T[:bounded]
            slope = (exposure * variance)[:, None] * np.eye(size)
        elif bounded:
            slope = sm.Diagonal(variance * own.sum(0))
        return Coefficients(self.drift, self.speed_matrix(), covariance, slope)

    def without_shocks(self) -> Coefficients:
        """The drift is linear, so the factors' mean follows the path that no shock disturbs."""
        still = sm.Diagonal(jnp.zeros(len(self.drift)))
        return Coefficients(self.drift, self.speed_matrix(), still, None)

    def speed_matrix(self) -> sm.Matrix:
        """`kappa` on the diagonal and `coupling` off it."""
        if not self.coupling:
            return sm.Diagonal(self.kappa)
        return np.eye(len(self.kappa)) * self.kappa + _matrix(self.coupling, len(self.kappa))

    def speeds(self) -> ByFactor:
        """The real parts of the speed matrix's eigenvalues: `kappa`, if it is triangular."""
        if len({i > j for i, j in self.coupling}) < 2:
            return self.kappa
        find = eigenvalues if is_traced(self) else np.linalg.eigvals
        return find(self.speed_matrix()).real

    def _correlation_matrix(self) -> Table:
        upper = _matrix(self.correlation, len(self.drift))
        return np.eye(len(upper)) + upper + upper.T


def _vector(value: Numbers) -> Any:
    """A float vector. A concrete one stays in NumPy, so that checking it compiles nothing."""
    xp = array_module(value)
    return xp.atleast_1d(xp.asarray(value, dtype=float))


def _matrix(entries: Entries, size: int) -> Any:
    units = np.eye(size)
    terms = (value * np.outer(units[i], units[j]) for (i, j), value in entries.items())
    return sum(terms, np.zeros((size, size)))
