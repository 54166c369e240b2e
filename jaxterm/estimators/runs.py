"""The sampling methods by name, and the fit that a run of one makes."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxterm.data.panel import Panel
from jaxterm.inference.draws import named_draws
from jaxterm.inference.driver import Run, Settings
from jaxterm.inference.modes import sample_by_transport
from jaxterm.inference.paper_methods import paper_method
from jaxterm.inference.pmmh_method import sample_by_pmmh
from jaxterm.mcmc.papers import PAPERS
from jaxterm.mcmc.target import Target
from jaxterm.results.fit_draws import FitDraws
from jaxterm.shapes import ByName, Key
from jaxterm.storage.record import read_only

AnyFit = TypeVar("AnyFit", bound=FitDraws)

# Each takes (key, target, settings), and its own options as keywords.
METHODS: dict[str, Callable[..., Run]] = {
    "transport": sample_by_transport,
    "pmmh": sample_by_pmmh,
    **{name: paper_method(name) for name in PAPERS},
}


def as_fit(
    kind: type[AnyFit],
    run: Run,
    target: Target,
    panel: Panel,
    prior: ByName | None,
    key: Key,
    method: str,
    settings: Settings,
) -> AnyFit:
    """The run's draws by name, with the factors in their standard order."""
    values, order = named_draws(target.space, run.draws.vector)
    states = run.draws.states
    for chain, chain_order in zip(states, order, strict=True):
        if np.any(chain_order != np.arange(order.shape[-1])):
            chain[:] = np.take_along_axis(chain, chain_order[:, None], axis=-1)
    return kind(
        model=target.model,
        prior=dict(prior or {}),
        panel=panel,
        key=key,
        method=method,
        draws=read_only(values),
        states=read_only(states),
        stats=read_only(run.draws.stats | run.draws.records),
        modes=read_only(run.modes),
        thin=run.thin,
        seconds=dict(settings.progress.seconds),
        sampler_problems=run.problems + settings.progress.problems,
    )
