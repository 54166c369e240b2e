"""Which map and which moves the default kernel is compiled with. Only a fit's own data decide."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from jaxterm.mcmc.bridge_map import BridgeMap
from jaxterm.mcmc.factor_map import FactorMap
from jaxterm.mcmc.frozen_map import FrozenMap
from jaxterm.mcmc.smoother_map import SmootherMap
from jaxterm.mcmc.target import Target
from jaxterm.mcmc.volatility_map import VolatilityMap
from jaxterm.shapes import Array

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
        # The fits of a batch all have the same steps.
        is_short = usual.factor_map is FrozenMap and np.mean(np.asarray(target.data.dt)) > _MONTHLY
        short = usual._replace(doublings=_fewest_doublings(target), hops=target.model.factors > 2)
        return short if is_short else usual

    def suited(
        self,
        targets: Target,
        factors: FactorMap | None,
        at_zero: Bool[Array, "fits modes roots dates"],
    ) -> "dict[Design, np.ndarray]":
        """The fits that each change of the usual design suits.

        Args:
            factors: the usual design's map round each fit's best candidate.
            at_zero: where the square-root factors of its candidates rest.
        """
        resting = at_zero[:, 0].sum((1, 2)) / max(at_zero[0, 0].size, 1)
        is_cut_off = np.zeros((len(resting), 2), bool)
        if isinstance(factors, FrozenMap):
            weights, choices = factors.whole_coupling.weights, (_SHORT_COUPLING, _LONG_COUPLING)
            is_cut_off = (
                np.stack([weights[:, n:].sum(1) for n in choices], 1) < _NEGLIGIBLE_COUPLING
            )
        traits = [resting > _FEW_RESTING, resting > _MANY_RESTING, at_zero.any((1, 2, 3))]
        kinds, members = np.unique(np.c_[*traits, is_cut_off], axis=0, return_inverse=True)
        designs = [self._suited_to(targets, *kind) for kind in kinds.tolist()]
        return {
            design: np.flatnonzero(np.array([x == design for x in designs])[members.ravel()])
            for design in designs
        }

    def _suited_to(
        self,
        targets: Target,
        rests: bool,
        rests_for_long: bool,
        touches_zero: bool,
        short_coupling_serves: bool,
        long_coupling_serves: bool,
    ) -> "Design":
        # Bridges know of the wall at zero only once they come to a date.
        if self.factor_map is BridgeMap and rests:
            return Design(SmootherMap, leaps=True)
        if self.factor_map is not FrozenMap:
            return self
        # Where noise is large against the steps, the coupling between dates is long and moves with
        # the parameters, so it is worth factorising anew; unless factors rest at zero.
        if not short_coupling_serves and not rests:
            return Design(SmootherMap)
        doublings = _LONG_COUPLING if long_coupling_serves else None
        doublings = _fewest_doublings(targets) if short_coupling_serves else doublings
        likely = self.likely(targets)
        # Two factors on monthly data gain nothing by hops, unless they rest for years on end.
        found = self._replace(
            doublings=doublings, hops=likely.hops or (self.hops and rests_for_long)
        )
        # Hops that are not needed cost only their compiling, which is spent on the likely design.
        return found._replace(hops=found.hops and (found == likely or touches_zero))
