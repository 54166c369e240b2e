"""When draws count as converged, and what to tell the user when they do not."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxterm.inference.diagnostics import Description

# Draws this close to independent gain nothing from a longer run thinned to the same number.
_NEARLY_INDEPENDENT = 1.5
_LIGHT = 0.1


ByQuantity = Float[np.ndarray, "*fits quantities"]
Share = Float[ArrayLike, "*fits"]
Verdicts = Bool[ArrayLike, "*fits"]


def _worst(description: Description) -> tuple[ByQuantity, ByQuantity]:
    """R-hat and the smaller ESS. A constant passes, and a quantity that is not finite fails."""
    constant = description.sd == 0
    ess = np.nan_to_num(np.minimum(description.ess_bulk, description.ess_tail), nan=0.0)
    r_hat = np.nan_to_num(description.r_hat, nan=np.inf)
    return np.where(constant, 1.0, r_hat), np.where(constant, np.inf, ess)


def divergent_share(stats: Mapping[str, np.ndarray], fits: tuple[int, ...] = ()) -> Any:
    """The share of transitions that diverged, for one fit or for a batch of this shape."""
    return (
        stats["divergent"].reshape(*fits, -1).mean(-1)
        if "divergent" in stats
        else np.zeros(fits)[()]
    )


class Policy(NamedTuple):
    """The thresholds of Vehtari and others (2021), and one for divergences."""

    largest_r_hat: float = 1.01
    smallest_ess: int = 400
    largest_divergent_share: float = 1e-3

    def is_light(self, weight: Share) -> Verdicts:
        """Whether a mode of this weight adds little to the error of the whole."""
        return np.less(weight, _LIGHT)

    def for_weight(self, weight: float) -> "Policy":
        """That for one mode's own draws."""
        if not self.is_light(weight):
            return self
        return self._replace(largest_r_hat=1.05, smallest_ess=round(2 * _LIGHT * self.smallest_ess))

    def diverges(self, share: Any) -> Any:
        """Whether each share of divergent transitions is too large."""
        return share >= self.largest_divergent_share

    def _falls_short(self, description: Description) -> Any:
        r_hat, ess = _worst(description)
        return (r_hat.max(-1) > self.largest_r_hat) | (ess.min(-1) < self.smallest_ess)

    def accepts(self, description: Description, divergent: Share) -> Any:
        """Whether each fit has none of the `problems`."""
        moved = np.any(description.sd != 0, axis=-1)
        return moved & ~self._falls_short(description) & ~self.diverges(np.asarray(divergent))

    def needs_longer_run(self, description: Description, room: Any) -> Any:
        """Whether each fit falls short, and a run up to `room` times as long could cure that."""
        r_hat, ess = _worst(description)
        correlated = np.any(description.inefficiency > _NEARLY_INDEPENDENT, axis=-1)
        # Long trajectories can make the bulk look independent while the tails are not.
        draws = description.inefficiency * description.ess_bulk
        correlated |= np.any(
            draws > _NEARLY_INDEPENDENT * np.maximum(ess, self.smallest_ess), axis=-1
        )
        # Enough effective draws with an R-hat just too large is chance, which more draws cure.
        unlucky = (ess.min(-1) >= self.smallest_ess) & (r_hat.max(-1) < 2 * self.largest_r_hat - 1)
        # Small estimates of the ESS are rough, so a run is given up only if far out of reach.
        within_reach = (room >= 2) & (ess.min(-1) * room >= self.smallest_ess / 2)
        return self._falls_short(description) & (correlated | unlucky) & within_reach

    def problems(
        self, labels: Sequence[str], description: Description, divergent: float
    ) -> list[str]:
        """Reasons not to trust the draws, each with what to try. `divergent` is a share."""
        if self.accepts(description, divergent):
            return []
        r_hat, ess = _worst(description)
        problems = []
        if not (np.asarray(description.sd) != 0).any():
            problems.append("The chains never moved. Check the data's units and the prior.")
        if r_hat.max() > self.largest_r_hat:
            remedy = (
                "The chains disagree, so the posterior may have modes or ridges that the data "
                "cannot tell apart: try fewer factors, a tighter prior or a fixed parameter."
                if r_hat.max() > 1.1
                else "Raise draws or max_thin."
            )
            problems.append(
                f"R-hat is {r_hat.max():.3f} for {labels[int(r_hat.argmax())]}, above "
                f"{self.largest_r_hat}. {remedy}"
            )
        if ess.min() < self.smallest_ess:
            problems.append(
                f"The effective sample size is {ess.min():.0f} for {labels[int(ess.argmin())]}, "
                f"below {self.smallest_ess}. Raise draws or max_thin."
            )
        if self.diverges(divergent):
            problems.append(
                f"{divergent:.2%} of the transitions diverged, so part of the posterior may be "
                "missed. Try fewer factors, common noise or a tighter prior."
            )
        return problems


# Every fit and every replication of a study is judged by this one.
POLICY = Policy()
