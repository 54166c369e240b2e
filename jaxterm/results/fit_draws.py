"""A fit's draws with their diagnostics, which are all that its results need."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxterm.deferred import DataFrame, pd, xr
from jaxterm.errors import ConvergenceWarning, warn
from jaxterm.inference.convergence import POLICY, divergent_share
from jaxterm.inference.diagnostics import Description, describe
from jaxterm.inference.draws import as_columns
from jaxterm.inference.progress import was_cut_short
from jaxterm.keys import as_key
from jaxterm.models import Params
from jaxterm.models.validation import issue
from jaxterm.results.cautions import inexact_steps, posterior_cautions
from jaxterm.results.display import Printable, printed_whole, setup_text
from jaxterm.results.misfits import misfits, unbounded_forecasts, with_misfits
from jaxterm.results.model_check import ModelCheck, run_checks
from jaxterm.results.posterior import WHOLE
from jaxterm.results.unrevealed import States, fill_unrevealed
from jaxterm.storage.record import FitRecord, groups, read_only

_DEFAULT_DRAWS = 1000
# Enough for all that a report asks for more than once.
_MOST_REMEMBERED = 24

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitDraws(FitRecord, Printable):
    """Posterior draws, with what is needed to judge and to reproduce them.

    Attributes:
        draws: parameters and derived values by name.
        states: the factors, NaN on a date where an error-free yield is missing.
        stats: the sampler's own measures, averaged over thinned transitions.
        modes: those that the search found, heaviest first.
        thin: transitions per draw.
        seconds: the time that each stage took, compiling included.
        versions: of Python and the libraries that made the draws.
        requested_draws: of each chain, if the fit was stopped at `max_seconds`.
    """

    @functools.cached_property
    def filled_states(self) -> States:
        """`states`, with draws from the factors' law on the dates where they are NaN."""
        given = (self.model, self.params, self.panel, self.states)
        return read_only(fill_unrevealed(as_key(self.key), *given))

    @functools.cached_property
    def _remembered(self) -> dict[object, Any]:
        return {}

    @property
    def _full_draws(self) -> int:
        """The draws of each chain that were asked for, or the default if that was not stored."""
        draws = self.states.shape[1]
        if self.requested_draws is None and was_cut_short(self.sampler_problems):
            return max(draws, _DEFAULT_DRAWS)
        return self.requested_draws or draws

    @property
    def uncertainty(self) -> str:
        """What the bands of its results allow for, apart from future shocks."""
        return "factors" if self.holds_parameters else WHOLE

    @property
    def divergent(self) -> float:
        """The share of transitions that diverged."""
        return divergent_share(self.stats)

    @property
    def problems(self) -> tuple[str, ...]:
        """Reasons not to trust the draws, each with what to try."""
        return (*POLICY.problems(*self._description, self.divergent), *self.sampler_problems)

    @property
    def converged(self) -> bool:
        """Whether R-hat <= 1.01, ESS >= 400, under 0.1% diverged, and nothing else is amiss."""
        return not self.problems

    @functools.cached_property
    def cautions(self) -> tuple[Warning, ...]:
        """What convergence cannot vouch for, such as a level that the prior sets."""
        last = Params({name: x[0, -1] for name, x in self.params.values.items()})
        of_steps = inexact_steps(self.model, self.panel, last, self.states[0, -1])
        draws = Params(dict(self.draws))
        return (*posterior_cautions(self.model, self.panel, draws, self.prior), *of_steps)

    def check(self) -> DataFrame:
        """Posterior predictive tests of the errors and the factors' steps, a row for each.

        The columns are the statistic's posterior mean, its mean if the model were right, the
        p-value, the `width` that the bands on which it bears should have over the one that they
        have, and whether the test `failed`: the difference is both sure and large enough to matter.
        """
        return self._check.table()

    @functools.cached_property
    def misfits(self) -> tuple[str, ...]:
        """The failed tests of `check()`, and any need of a lower bound, each with what helps."""
        floorless = unbounded_forecasts(self.model, self.params, self.panel, self.states)
        return (*misfits(self.model, self.check()), *floorless)

    @functools.cached_property
    def _check(self) -> ModelCheck:
        return run_checks(self.model, self.params, self.panel, self.states)

    def summary(self) -> DataFrame:
        """A row for each parameter and derived value. Warns of any `problems` and `cautions`.

        The columns are mean, sd, the 95% highest-density interval, R-hat and the bulk and tail
        effective sample sizes of Vehtari and others (2021), and draws per effective draw.
        """
        self.warn_if_unconverged()
        issue(self.cautions)
        return printed_whole(self._table())

    def to_arviz(self) -> Any:
        """The fit as an `InferenceData` on ArviZ 0.x, or as the `DataTree` that ArviZ 1.x takes.

        The groups are those of the saved file. The factors are in `states`, so that ArviZ's
        summaries and plots show only the parameters. To compare models use `jt.compare`, not
        `arviz.loo`.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("Fit.to_arviz needs ArviZ: pip install arviz.") from None
        self.warn_if_unconverged()
        copies: dict[str, Any] = {name: x.copy(deep=True) for name, x in groups(self).items()}
        copies["posterior"].attrs.update(
            inference_library="jaxterm", inference_library_version=self.versions.get("jaxterm", "")
        )
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**copies)
        return xr.DataTree.from_dict(copies)

    def warn_if_unconverged(self) -> None:
        """Issue a `ConvergenceWarning` that lists the problems, if there are any."""
        if self.problems:
            warn(ConvergenceWarning(f"This fit has NOT converged. {' '.join(self.problems)}"))

    @functools.cached_property
    def _description(self) -> tuple[list[str], Description]:
        labels, columns = as_columns(self.draws)
        return labels, describe(columns)

    def _table(self) -> DataFrame:
        labels, description = self._description
        return pd.DataFrame(description._asdict(), index=pd.Index(labels, name="parameter"))

    def _account(self) -> tuple[str, DataFrame, list[object]]:
        chains, draws = self.states.shape[:2]
        headline = f"Fit of {setup_text(self.model, self.panel)}, {chains} chains of {draws} draws"
        headline = with_misfits(headline, self.misfits)
        table = self._table()
        table = table.loc[:, :"r_hat"].assign(ess=table[["ess_bulk", "ess_tail"]].min(axis=1))
        verdict = "The fit has converged." if self.converged else "The fit has NOT CONVERGED."
        weights = ", ".join(f"{mode.weight:.3f}" for mode in self.modes)
        modes = [f"The modes have the weights {weights}."] if len(self.modes) > 1 else []
        return headline, table, [verdict, *self.problems, *modes, *self.cautions]


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function of a fit and hashable arguments, whose small results stay with that fit."""

    @functools.wraps(function)
    def recall(fit: FitDraws, *arguments: Hashable) -> Result:
        known, name = fit._remembered, (function.__qualname__, arguments)
        if (result := known.get(name)) is None:
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            result = known[name] = function(fit, *arguments)
        return result

    return recall
