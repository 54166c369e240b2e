"""Which map and which moves the default kernel is compiled with. Only a fit's own data decide."""

import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from jaxterm._runtime.batching import for_each
from jaxterm._runtime.compiling import brief_jit
from jaxterm.mcmc.maps.bend import MOST_PARAMETERS
from jaxterm.mcmc.maps.bridge import BridgeMap, blur
from jaxterm.mcmc.maps.factor_map import FactorMap, Given
from jaxterm.mcmc.maps.frozen import FrozenMap
from jaxterm.mcmc.maps.smoother import SmootherMap
from jaxterm.mcmc.maps.transport_map import TransportMap
from jaxterm.mcmc.maps.volatility import VolatilityMap
from jaxterm.mcmc.target import Target
from jaxterm.shapes import Array, Flag, Vector

# These were set on CIR for panel A, the Federal Reserve's curve, and US and euro daily yields.
# The coupling between dates is cut off where the sum of squares of the rest is below this.
_NEGLIGIBLE_COUPLING = 2.0
# Few choices mean few compiled kernels. The longer serves weekly and daily steps too.
_SHORT_COUPLING, _LONG_COUPLING = 2, 5
_FEW_RESTING, _MANY_RESTING, _MONTHLY = 0.02, 0.3, 0.07
# A factor is hidden if its `blur` is above this. For A1(3) that is 9,000 on its paper's simulated
# design, which only bridges can sample, and 0.1 to 7 on German and Japanese yields.
_HIDDEN = 100.0


@functools.partial(for_each, jit=brief_jit)
def _has_hidden_factor(target: Target, vector: Vector) -> Flag:
    return blur(Given.of(target.model, target.space.constrain(vector), target.data)).max() > _HIDDEN


def _fewest_doublings(target: Target) -> int:
    """Noise that differs by maturity can leave one of three factors loosely tied to the yields."""
    is_loose = target.model.factors > 2 and target.model.noise != "common"
    return _LONG_COUPLING if is_loose else _SHORT_COUPLING


class Blueprint(NamedTuple):
    """The choices that decide what is compiled."""

    factor_map: type[FactorMap] | None
    doublings: int | None = None  # of a frozen coupling
    single_site: bool = False
    independence: bool = False
    bend: bool = False

    @property
    def has_short_cuts(self) -> bool:
        """Whether the map is of parameters alone, and of few enough to be fitted with no chains."""
        return self.factor_map is None and self.bend

    @classmethod
    def for_short_cuts(cls) -> Self:
        """That of chains under such a map, which make trajectories and no other move."""
        return cls(None, bend=True)

    @classmethod
    def usual(cls, target: Target) -> Self:
        """One that suits most panels, chosen without looking at the yields."""
        # A bend is no use to chains that need independence steps whatever their step is.
        model, bend = target.model, target.space.size <= MOST_PARAMETERS
        if not target.has_factors:
            return cls(None, independence=True, bend=bend)
        if model.square_root_factors < model.factors:
            return cls(SmootherMap, independence=True, bend=bend and not model.square_root_factors)
        if not model.measurement.is_uncorrelated:
            return cls(VolatilityMap, independence=True, bend=bend and model.factors == 1)
        return cls(FrozenMap, _LONG_COUPLING, single_site=model.factors > 1)

    @classmethod
    def likely(cls, target: Target) -> Self:
        """A guess at `suited`, to compile while the search runs."""
        usual = cls.usual(target)
        # The fits of a batch all have the same steps.
        is_short = usual.factor_map is FrozenMap and np.mean(np.asarray(target.data.dt)) > _MONTHLY
        short = usual._replace(
            doublings=_fewest_doublings(target), single_site=target.model.factors > 2
        )
        return short if is_short else usual

    def suited(
        self,
        targets: Target,
        transport: TransportMap,
        at_zero: Bool[Array, "fits modes roots dates"],
    ) -> "dict[Blueprint, np.ndarray]":
        """The fits that each change of the usual design suits.

        Args:
            transport: the usual design's map round each fit's best candidate.
            at_zero: where the square-root factors of its candidates rest.
        """
        resting = at_zero[:, 0].sum((1, 2)) / max(at_zero[0, 0].size, 1)
        is_cut_off, is_hidden = np.zeros((len(resting), 2), bool), np.zeros(len(resting), bool)
        if self.factor_map is SmootherMap and targets.model.square_root_factors:
            is_hidden = _has_hidden_factor(targets, transport.centre)
        if isinstance(factors := transport.factors, FrozenMap):
            weights, choices = factors.whole_coupling.weights, (_SHORT_COUPLING, _LONG_COUPLING)
            is_cut_off = (
                np.stack([weights[:, n:].sum(1) for n in choices], 1) < _NEGLIGIBLE_COUPLING
            )
        traits = [resting > _FEW_RESTING, resting > _MANY_RESTING, at_zero.any((1, 2, 3))]
        traits += [is_hidden, is_cut_off]
        kinds, members = np.unique(np.c_[*traits], axis=0, return_inverse=True)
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
        is_hidden: bool,
        short_coupling_serves: bool,
        long_coupling_serves: bool,
    ) -> "Blueprint":
        # Bridges know of the wall at zero only once they come to a date.
        if is_hidden and not rests:
            return self._replace(factor_map=BridgeMap)
        if self.factor_map is not FrozenMap:
            return self
        # Where noise is large against the steps, the coupling between dates is long and moves with
        # the parameters, so it is worth factorising anew; unless factors rest at zero.
        if not short_coupling_serves and not rests:
            return Blueprint(SmootherMap)
        doublings = _LONG_COUPLING if long_coupling_serves else None
        doublings = _fewest_doublings(targets) if short_coupling_serves else doublings
        likely = self.likely(targets)
        # Two factors on monthly data gain nothing by single-site steps, unless they rest for years.
        found = self._replace(
            doublings=doublings,
            single_site=likely.single_site or (self.single_site and rests_for_long),
        )
        # Needless ones cost only their compiling, which is spent on the likely design in any case.
        return found._replace(single_site=found.single_site and (found == likely or touches_zero))
