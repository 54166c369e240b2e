"""`jt.sample`."""

import dataclasses
import inspect
from typing import Any

import jax

from jaxterm.checks import is_traced, require_choice, require_count
from jaxterm.data.panel import Panel
from jaxterm.errors import InputError
from jaxterm.estimators.fit import Fit
from jaxterm.estimators.runs import METHODS, as_fit
from jaxterm.inference.driver import Settings, check_sampling
from jaxterm.inference.progress import Progress
from jaxterm.keys import as_key
from jaxterm.mcmc.papers import PAPERS
from jaxterm.mcmc.target import concrete_target
from jaxterm.models import Model
from jaxterm.models.validation import check_model
from jaxterm.results.display import laws_text
from jaxterm.shapes import ByName, Seed
from jaxterm.storage.checkpoints import Checkpoint
from jaxterm.storage.folders import Workspace


def check_method(method: Any, options: ByName) -> None:
    """Refuse an unknown method, or an option that it does not take."""
    function = METHODS[require_choice(method, "method", METHODS)]
    taken = inspect.signature(function).parameters.values()
    known = [option.name for option in taken if option.kind is option.KEYWORD_ONLY]
    if wrong := options.keys() - set(known):
        raise InputError(
            f"The {method} method has no option {min(wrong)!r}; it takes {', '.join(known)}."
        )


def sample(
    model: Model,
    panel: Panel,
    *,
    key: Seed = 0,
    chains: int = 4,
    draws: int = 1000,
    prior: ByName | None = None,
    method: str = "transport",
    progress: bool | None = None,
    thin: int | None = None,
    max_thin: int = 32,
    checkpoint: Any = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Fit:
    """Draw from the exact posterior of the parameters and factors.

    Where the model has `"auto"`, it chooses the simplest law that the panel does not reject, and
    `fit.model` has the choice. The papers' samplers take the simplest, which is the papers' own.

    Args:
        key: a JAX random key, or an integer seed.
        chains: how many run in lock-step.
        draws: kept from each chain, after warm-up.
        prior: distributions from `jt.priors` by parameter name; the rest keep their defaults.
        method: the sampler. The default needs no tuning.
        progress: whether to report on standard error; by default, on a terminal or once the fit has
            taken two minutes.
        thin: transitions per kept draw. By default it starts at 1 and doubles, up to `max_thin`,
            until the chains have converged.
        checkpoint: a folder in which to keep the draws as they are made. The same call resumes
            from it: it repeats the warm-up, and then reads the draws that are there.
        max_seconds: after this long, return the draws that there are, marked as not converged. Time
            spent on compiling does not count. The search and a first few draws are never cut short.
        options: those of the method. The default one takes `starts`, the size of its search.
            `"pmmh"` also takes `particles`, `proposal` and `correlation`.

    Warns:
        ConvergenceWarning: if the result should not be trusted. `fit.problems` says why.
    """
    check_model(model)
    check_method(method, options)
    begun = model.settled(prior) if method in PAPERS else model
    if checkpoint is not None:
        begun = Workspace(checkpoint, "checkpoint").model_as_begun(begun, prior)
    target = concrete_target(begun, panel, prior)
    if is_traced(key):
        raise InputError(
            "jt.sample decides when to stop, so it cannot run under jit or vmap. Call it with one "
            "key at a time; chains= sets the number of vmapped chains."
        )
    key = as_key(key)
    check_sampling(chains, draws, len(panel.yields) * model.factors + target.space.size)
    settings = Settings(
        chains=int(chains),
        draws=int(draws),
        thin=None if thin is None else require_count(thin, "thin"),
        max_thin=require_count(max_thin, "max_thin"),
        progress=Progress(progress, max_seconds),
    )
    if checkpoint is not None:
        identity: dict[str, object] = {"the model": target.model, "the data": panel}
        identity |= {"the prior": sorted((prior or {}).items())}
        identity |= {"the key": jax.random.key_data(key), "the chains": settings.chains}
        identity |= {"the method": (method, sorted(options.items()))}
        stored = Checkpoint(checkpoint, identity, key, target)
        settings = dataclasses.replace(settings, remembering=stored.remembering)

    if model.undecided:
        settings.progress.say(f"Chosen: {laws_text(target.model)}")
    run = METHODS[method](key, target, settings, **options)
    fit = as_fit(Fit, run, target, panel, prior, key, method, settings)
    if settings.progress.problems:
        fit = dataclasses.replace(fit, requested_draws=settings.draws)
    fit.warn_if_unconverged()
    return fit
