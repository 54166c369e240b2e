"""`jt.at`: results at given parameters."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxterm._runtime.compiling import cached_jit
from jaxterm.checks import as_key, is_traced, require_count
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import ApproximationWarning, InputError, quietly
from jaxterm.filters.smoothing import smooth
from jaxterm.inference.draws import as_columns
from jaxterm.models import Model, Params
from jaxterm.results.display import setup_text
from jaxterm.results.fit import Fit
from jaxterm.results.read_only import read_only
from jaxterm.shapes import Seed

_derived = cached_jit(lambda model, params: model.derived(params))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Conditional(Fit):
    """A `Fit` in which every draw has the same parameters, and only the factors vary."""

    holds_parameters: ClassVar[bool] = True

    @property
    def problems(self) -> tuple[str, ...]:
        """Reasons not to trust the factors, or the estimate that gave the parameters."""
        return self.sampler_problems

    @property
    def cautions(self) -> tuple[Warning, ...]:  # type: ignore[override]
        """None, since nothing is estimated."""
        return ()

    def _table(self) -> DataFrame:
        labels, columns = as_columns({name: x[:, :1] for name, x in self.draws.items()})
        return pd.DataFrame({"value": columns[0, 0]}, pd.Index(labels, name="parameter"))

    def _account(self) -> tuple[str, DataFrame, list[object]]:
        headline = f"{setup_text(self.model, self.panel)}, at given parameters"
        note = "Bands allow for uncertain factors and future shocks, not for uncertain parameters."
        return headline, self._table(), [note, *self.problems]


def at(
    model: Model, params: Params, panel: Panel, *, key: Seed = 0, draws: int = 1000
) -> Conditional:
    """Every result of a `Fit`, with the parameters held at `params`.

    The factors are drawn given all the yields, by the exact method of `jt.smooth`. So bands allow
    for uncertain factors and future shocks, and not for uncertain parameters.

    Args:
        draws: how many paths of the factors.
    """
    if is_traced((params, panel, key)):
        raise InputError("jt.at cannot run under jit or vmap; jt.smooth and model.yields can.")
    key, draws = as_key(key), require_count(draws, "draws", 10)
    with quietly(ApproximationWarning):
        smoothed = smooth(model, params, panel, key=key, paths=draws)
    likelihood, states = smoothed.likelihood, np.array(smoothed.paths)
    if likelihood.status == "vanished":
        raise InputError(f"These parameters cannot explain the panel. {likelihood.message}")
    if likelihood.method == "kalman":
        # The mean is known, so no result that is linear in the factors need have a sampling error.
        states += np.asarray(smoothed.mean) - states.mean(0)
    values = params.values | _derived(model, params)
    held = {name: np.broadcast_to(x, (1, draws, *np.shape(x))) for name, x in values.items()}
    return Conditional(
        model=model,
        prior={},
        panel=panel,
        key=key,
        method="given",
        draws=read_only(held),
        states=read_only(states[None]),
        stats={},
        modes=(),
        thin=1,
        seconds={},
        sampler_problems=() if likelihood.ok else (likelihood.message,),
    )
