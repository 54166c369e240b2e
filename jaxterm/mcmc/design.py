"""Which map and which moves the default kernel is compiled with."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxterm._runtime.threads import free_lanes
from jaxterm.mcmc.bridge_map import BridgeMap
from jaxterm.mcmc.factor_map import FactorMap
from jaxterm.mcmc.frozen_map import FrozenMap
from jaxterm.mcmc.smoother_map import SmootherMap
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.volatility_map import VolatilityMap
from jaxterm.shapes import LogPath

# The coupling between dates is cut off where the sum of squares of the rest is below this.
_NEGLIGIBLE_COUPLING = 2.0
# Few choices mean few compiled kernels. The longer serves weekly and daily steps too.
_SHORT_COUPLING, _LONG_COUPLING = 2, 5
_FEW_RESTING, _MANY_RESTING, _MONTHLY = 0.02, 0.3, 0.07


def _fewest_doublings(target: Target) -> int:
    """Noise that differs by maturity can leave one of three factors loosely tied to the yields."""
    is_loose = target.model.factors > 2 and target.model.noise != "common"
    return _LONG_COUPLING if is_loose else _SHORT_COUPLING


class Design(NamedTuple):
    """The choices that decide what is compiled."""

    factor_map: type[FactorMap] | None
    doublings: int | None = None  # of a frozen coupling
    hops: bool = False
    leaps: bool = False

    @classmethod
    def usual(cls, target: Target) -> Self:
        """One that suits most panels, chosen without looking at the yields."""
        model = target.model
        if not target.has_factors:
            return cls(None, leaps=True)
        if model.square_root_factors < model.factors:
            return cls(BridgeMap if model.square_root_factors else SmootherMap, leaps=True)
        if model.measurement.has_memory:
            return cls(VolatilityMap, leaps=True)
        return cls(FrozenMap, _LONG_COUPLING, hops=model.factors > 1)

    @classmethod
    def likely(cls, target: Target) -> Self:
        """A guess at `suited`, to compile while the search runs."""
        usual = cls.usual(target)
        is_short = usual.factor_map is FrozenMap and np.mean(np.asarray(target.data.dt)) > _MONTHLY
        short = usual._replace(doublings=_fewest_doublings(target), hops=target.model.factors > 2)
        return short if is_short else usual

    def suited(
        self, target: Target, factors: FactorMap | None, levels: Sequence[LogPath]
    ) -> "Design":
        """The usual one, changed to suit its map and the square-root factors of some candidates."""
        resting = np.sum(levels[0] <= 0) / max(levels[0].size, 1)
        rests = resting > _FEW_RESTING
        # Bridges know of the wall at zero only once they come to a date.
        if isinstance(factors, BridgeMap) and rests:
            return Design(SmootherMap, leaps=True)
        if not isinstance(factors, FrozenMap):
            return self
        weights, choices = (
            np.asarray(factors.whole_coupling.weights),
            (_SHORT_COUPLING, _LONG_COUPLING),
        )
        doublings = next((n for n in choices if weights[n:].sum() < _NEGLIGIBLE_COUPLING), None)
        # Where noise is large against the steps, the coupling between dates is long and moves with
        # the parameters, so it is worth factorising anew; unless factors rest at zero.
        if doublings != _SHORT_COUPLING and not rests:
            return Design(SmootherMap)
        likely = self.likely(target)
        # Two factors on monthly data gain nothing by hops, unless they rest for years on end.
        may_hop = likely.hops or (self.hops and resting > _MANY_RESTING)
        doublings = doublings and max(doublings, _fewest_doublings(target))
        found = self._replace(doublings=doublings, hops=bool(may_hop))
        # Hops that are not needed cost only their compiling, which a spare core has done by now.
        is_ready = free_lanes() > 1 and found == likely
        return found._replace(hops=found.hops and (is_ready or any(np.any(x <= 0) for x in levels)))
