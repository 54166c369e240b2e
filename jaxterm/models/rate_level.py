"""Default priors for panels whose rates are many times the usual ones.

The defaults are made for rates of a few percent. On yields of 80%, a normal prior of 4% +- 5% for
their mean is not overruled: the posterior keeps the mean at 5% and takes the rate for a random
walk. So such panels have the priors of their rates stated in a larger unit.
"""

import equinox as eqx

from jaxterm.checks import array_module
from jaxterm.models.distributions import Distribution, LogNormal, Normal
from jaxterm.models.mean_yields import MeanYields
from jaxterm.shapes import Elements

# The rate that the defaults are centred on, and the highest mean that they serve as they are.
_USUAL_RATE, _HIGHEST_USUAL_MEAN = 0.04, 0.15


def rate_unit(curve: MeanYields) -> Elements:
    """1 if some maturity's mean is at most 15%; else the power of 2 nearest to the least over 4%.

    It is this coarse so that the prior hardly depends on the data, and seldom changes with them.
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
