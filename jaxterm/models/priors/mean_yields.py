"""What a panel's average curve says about the level of rates, for coordinates and priors."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp

from jaxterm.checks import array_module
from jaxterm.data.panel import Panel
from jaxterm.models.distributions import Distribution, LogNormal, Normal
from jaxterm.models.model import Model
from jaxterm.models.parameters import Params
from jaxterm.shapes import Array, Elements, Scalar
from jaxterm.special import small_matrix as sm

# The covariance of the factors' average over a sample, as a share of their stationary covariance.
# It is 1 / (1 + kappa span / 2), but a rough value serves, since only coordinates depend on it.
_SHARE_OF_AVERAGE = 1 / 3
# The rate that the defaults are centred on, and the highest mean that they serve as they are.
_USUAL_RATE, _HIGHEST_USUAL_MEAN = 0.04, 0.15


class MeanYields(NamedTuple):
    """Each maturity's mean and its count of yields, and the years that the panel spans."""

    mean: Array
    counts: Array
    maturities: Array
    years: Array
    series: dict[str, Array]  # their means

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The average curve of a panel."""
        xp = array_module((panel.yields, panel.series))
        count = xp.maximum(xp.sum(~xp.isnan(panel.yields), axis=0), 1e-12)
        years = panel.dt.mean() * len(panel.yields)
        means = {
            n: xp.nansum(x) / xp.maximum(xp.sum(~xp.isnan(x)), 1) for n, x in panel.series.items()
        }
        return cls(xp.nansum(panel.yields, axis=0) / count, count, panel.maturities, years, means)

    def best_shift(self, model: Model, params: Params, spread: float) -> tuple[Scalar, Scalar]:
        """The constant to add to every yield, and its standard error, by least squares.

        Its own prior is N(0, spread^2).
        """
        intercept, slope = model.observable.rates(model, params, self.maturities).rough()
        mean, stationary = model.initial_moments(params)
        covariance = _SHARE_OF_AVERAGE * slope @ sm.dense(stationary) @ slope.T
        errors = model.measurement.scales(model, params, self.maturities)[:, 0] ** 2 / self.counts
        weights = jnp.linalg.solve(covariance + jnp.diag(errors), jnp.ones(len(errors)))
        precision = weights.sum() + spread**-2
        return weights @ (self.mean - intercept - slope @ mean) / precision, precision**-0.5


def rate_unit(curve: MeanYields) -> Elements:
    """1 if some maturity's mean is at most 15%; else the power of 2 nearest to the least over 4%.

    Default priors are made for rates of a few percent. On yields of 80%, a prior of 4% +- 5% for
    their mean is not overruled: the posterior takes the rate for a random walk instead. So such
    panels have the priors of their rates in this unit. It is this coarse so that the prior hardly
    depends on the data, and seldom changes with them.
    """
    xp = array_module(curve)
    level = xp.min(xp.where(curve.counts >= 1, curve.mean, xp.inf))
    power = xp.round(xp.log2(xp.maximum(level, _USUAL_RATE) / _USUAL_RATE))
    return xp.where(level > _HIGHEST_USUAL_MEAN, 2.0**power, 1.0)


def in_unit(law: Distribution, unit: Elements) -> Distribution:
    """The law of `unit` times a draw from a default prior, if that is normal or log-normal."""
    xp = array_module(unit)
    if type(law) is Normal:
        moments = xp.asarray(unit * law.mean), xp.asarray(unit * law.sd)
        return eqx.tree_at(lambda x: (x.mean, x.sd), law, moments)
    if type(law) is LogNormal:
        return eqx.tree_at(lambda x: x.log_mean, law, xp.asarray(law.log_mean + xp.log(unit)))
    return law
