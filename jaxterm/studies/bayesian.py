"""Samplers and Bayes factors for studies."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.batching import as_batch, take
from jaxterm._runtime.seeds import Seeds, nth_seeds
from jaxterm.checks import require_count
from jaxterm.errors import InputError
from jaxterm.estimators.evidence import evidence_of_each
from jaxterm.estimators.sample import check_method, sample
from jaxterm.inference.diagnostics import Description, describe_each
from jaxterm.inference.draws import as_columns, name_each
from jaxterm.inference.driver import MAX_THIN, Settings, check_sampling
from jaxterm.inference.marginal import LIKELIHOODS_ABREAST, vectors_of
from jaxterm.inference.mixing import Posteriors
from jaxterm.inference.modes import NO_MODE, sample_posteriors
from jaxterm.inference.progress import Progress
from jaxterm.inference.statistics import Statistics, at_draws
from jaxterm.mcmc.chains import CHUNK
from jaxterm.mcmc.papers import PAPERS
from jaxterm.mcmc.search import search_size
from jaxterm.mcmc.target import FitTarget, Target, padded
from jaxterm.mcmc.warm_up import history_floats
from jaxterm.models import Model
from jaxterm.shapes import ByName, Flags
from jaxterm.studies.batch import (
    OK,
    Batch,
    ByQuantity,
    Estimator,
    Outcome,
    check_statistics,
    checked_space,
    failure,
    filter_floats,
    fit_each,
    in_columns,
    true_vectors,
)
from jaxterm.studies.designs import Source

_LARGEST_EVIDENCE_SE = 0.5
# A core takes as many replications as have about this many levels of a factor in all their chains.
# Beyond that, a gradient's arrays outgrow its cache.
_LEVELS_ON_A_CORE, _MOST_ON_A_CORE = 4096, 8

Columns = Float[np.ndarray, "replications chains draws quantities"]


def _scored(
    labels: list[str], draws: Columns, table: Description, truth: ByQuantity, converged: Flags
) -> Outcome:
    rank = np.where(np.isnan(truth), np.nan, (draws < truth[:, None, None]).mean((1, 2)))
    status = np.where(converged, OK, "not converged")
    interval = {"low": table.hpd_low, "high": table.hpd_high}
    return Outcome.of(
        labels, status, truth=truth, estimate=table.mean, se=table.sd, rank=rank, **interval
    )


class Sampler(Estimator):
    """The posterior mean, sd and 95% highest-density interval, and the rank of the truth.

    The replications go through the driver of `jt.sample` together, and each is `"ok"` if its fit
    has converged.

    Args:
        model, prior: by default the design's.
        method, chains, draws, thin, options: as in `jt.sample`.
        starts: as in `jt.sample`. By default a replication of the true model first climbs from the
            truth and from three random starts, and has the whole search only if those disagree.
        statistics: a pure function of `(model, params, states)` that returns arrays by name. Each
            is computed for every draw, and scored against its value at the design's truth.
    """

    model: Model | None = None
    prior: ByName | None = None
    method: str = "transport"
    chains: int = 4
    draws: int = 250
    thin: int | None = None
    starts: int | None = None
    options: ByName | None = None
    statistics: Statistics | None = eqx.field(static=True, default=None)

    def fitted(self, design: Source) -> tuple[Model, ByName | None]:
        model = self.model or design.model
        inherits = self.prior is None and model.allows(design.model)
        return model, design.prior if inherits else self.prior

    def decided(self, design: Source, decide: Callable[[Model, ByName | None], Model]) -> Self:
        found = super().decided(design, Model.settled if self.method in PAPERS else decide)
        prior = self.fitted(design)[1]
        if found.fitted(design)[1] is prior:
            return found
        # It keeps the design's prior, though it has chosen other laws than the truth's.
        return dataclasses.replace(found, prior=prior)

    @property
    def _options(self) -> dict[str, Any]:
        """Those of the method."""
        has_starts = self.starts is not None and self.method not in PAPERS
        return {**({"starts": self.starts} if has_starts else {}), **(self.options or {})}

    def check(self, design: Source) -> None:
        model, prior = self.fitted(design)
        space = checked_space(model, design, prior)
        check_method(self.method, self.options or {})
        check_sampling(self.chains, self.draws, 8 * space.size)
        require_count(1 if self.thin is None else self.thin, "thin")
        search_size(model, self._options.get("starts", self.starts))
        check_statistics(self.statistics, space, design)

    def _like(self, design: Source) -> Target:
        model, prior = self.fitted(design)
        return padded(FitTarget(model, design.template, prior))

    def floats(self, design: Source) -> int:
        like = self._like(design)
        # A chunk records eight arrays for each draw, and a gradient has about as many again.
        in_motion = 16 * CHUNK * like.data.dates * like.model.factors
        recorded = 8 * like.space.size * self.draws
        in_warm_up = 4 * filter_floats(like.model, design) + history_floats(like, self.chains)
        return self.chains * (in_motion + recorded) + in_warm_up

    def cpu_width(self, design: Source) -> int:
        like = self._like(design)
        # With several factors, one replication's trajectories are often a few times as long as
        # another's, and a block would wait for its slowest.
        if like.model.factors > 1:
            return 1
        levels = self.chains * like.data.dates
        return int(np.clip(_LEVELS_ON_A_CORE // levels, 1, _MOST_ON_A_CORE))

    def posteriors(
        self, batch: Batch, seeds: Seeds, is_weighed: bool
    ) -> tuple[np.ndarray, Posteriors | None]:
        """A status for the replications that have no posterior, and the others' posteriors."""
        model, prior = self.fitted(batch.design)
        status = batch.refusals(model)
        fits = np.flatnonzero(status == OK)
        if not len(fits):
            return status, None
        status[fits], batch = failure(InputError(NO_MODE)), batch.of_rows(fits)
        targets = batch.targets(model, prior, pads=True)
        starts = self._options.get("starts")
        guesses = None
        if starts is None and batch.truth is not None and model == batch.design.model:
            guesses = true_vectors(targets.space, batch.truth.params)
        settings = Settings(
            self.chains,
            self.draws,
            self.thin,
            MAX_THIN,
            Progress(False),
            keeps_factors=False,
            weighs_lone_mode=is_weighed,
            statistics=self.statistics,
        )
        found = sample_posteriors(
            seeds[fits], targets, settings, search_size(model, starts), guesses
        )
        return status, found and found._replace(fits=fits[found.fits])

    def _outcome(
        self, batch: Batch, values: ByName, table: Description, own: ByName | None, converged: Flags
    ) -> Outcome:
        """From each replication's draws by name, their description, and any of the statistics."""
        labels, draws = in_columns(values, 3)
        described, _ = as_columns({name: x[:1] for name, x in values.items()}, 3)
        order = [described.index(label) for label in labels]
        table = Description(*(x[:, order] for x in table))
        truth = batch.true_values(self.fitted(batch.design)[0], labels)
        outcome = _scored(labels, draws, table, truth, converged)
        if own is not None and self.statistics is not None:
            labels, draws = in_columns(own, 3)
            truth = batch.true_statistics(self.statistics, labels)
            outcome = outcome.followed_by(
                _scored(labels, draws, describe_each(draws), truth, converged)
            )
        r_hat, ess = np.fmax.reduce(table.r_hat, axis=1), np.fmin.reduce(table.ess_bulk, axis=1)
        return outcome.beside(r_hat=r_hat, ess=ess)

    def _by_another_method(self, batch: Batch, member: int) -> Outcome:
        (model, prior), panel = self.fitted(batch.design), batch.panel(member)
        sizes: dict[str, Any] = {"chains": self.chains, "draws": self.draws, "thin": self.thin}
        options: dict[str, Any] = sizes | {"method": self.method, "progress": False} | self._options
        fit = sample(model, panel, key=batch.key(member), prior=prior, **options)
        values, own = {name: x[None] for name, x in fit.draws.items()}, None
        if self.statistics is not None:
            target = FitTarget(model, panel, prior)
            vectors = vectors_of(target.space, fit.params).reshape(self.chains, self.draws, -1)
            own = at_draws(self.statistics, *as_batch((target, vectors, fit.states)))
        table = describe_each(as_columns(values, 3)[1])
        return self._outcome(
            batch.of_rows(np.array([member])), values, table, own, np.array([fit.converged])
        )

    def run(self, batch: Batch) -> Outcome:
        if self.method != "transport":
            return fit_each(batch, lambda member: self._by_another_method(batch, member), True)
        status, found = self.posteriors(batch, batch.seeds, is_weighed=False)
        if found is None:
            return Outcome.of([], status)
        some, draws = batch.of_rows(found.fits), found.runs.draws
        values, _ = name_each(
            some.targets(*self.fitted(batch.design), pads=True).space, draws.vector
        )
        own = draws.records.get("statistics")
        outcome = self._outcome(some, values, found.runs.description, own, found.converged)
        return Outcome.gathered(status, [(found.fits, outcome)])


class BayesFactors(Estimator):
    """Each model's log evidence and log Bayes factor against the first, and which is selected.

    Args:
        models: by name. Each is a model, or a `Sampler` that says how to fit it.
        evaluations: of the likelihood, for each evidence, at most.
    """

    models: Mapping[str, Model | Sampler]
    evaluations: int = 500

    @property
    def _samplers(self) -> dict[str, Sampler]:
        return {n: m if isinstance(m, Sampler) else Sampler(m) for n, m in self.models.items()}

    def decided(self, design: Source, decide: Callable[[Model, ByName | None], Model]) -> Self:
        models, samplers = dict(self.models), self._samplers
        for name, sampler in samplers.items():
            if (found := sampler.decided(design, decide)) is not sampler:
                is_bare = isinstance(models[name], Model) and found.prior is None
                models[name] = found.fitted(design)[0] if is_bare else found
        is_same = all(models[name] is self.models[name] for name in models)
        return self if is_same else dataclasses.replace(self, models=models)

    def check(self, design: Source) -> None:
        if not isinstance(self.models, Mapping) or len(self.models) < 2:
            raise InputError(
                'BayesFactors needs two or more models by name, as in {"cir": jt.CIR(), ...}.'
            )
        require_count(self.evaluations, "evaluations")
        for name, sampler in self._samplers.items():
            sampler.check(design)
            model, prior = sampler.fitted(design)
            if not checked_space(model, design, prior).proper:
                raise InputError(
                    f"The prior of {name!r} is improper; Bayes factors need proper ones."
                )
            if sampler.method != "transport":
                raise InputError(f"The sampler of {name!r} must use the default method.")

    def floats(self, design: Source) -> int:
        grids = LIKELIHOODS_ABREAST * 4 * 60**2 * len(design.template.yields)
        return grids + max(sampler.floats(design) for sampler in self._samplers.values())

    def cpu_width(self, design: Source) -> int:
        return min(sampler.cpu_width(design) for sampler in self._samplers.values())

    def _weigh(self, batch: Batch, number: int, sampler: Sampler) -> tuple[np.ndarray, ...]:
        """Each replication's status, log evidence and its standard error."""
        status, found = sampler.posteriors(
            batch, nth_seeds(batch.seeds, 2 * number), is_weighed=True
        )
        value, se = np.full((2, len(batch)), np.nan)
        if found is not None:
            status[found.fits] = "not converged"
            found = take(found, found.converged)
        if found is not None and len(fits := found.fits):
            targets = batch.of_rows(fits).targets(*sampler.fitted(batch.design))
            seeds = nth_seeds(batch.seeds[fits], 2 * number + 1)
            value[fits], se[fits] = evidence_of_each(seeds, targets, found, self.evaluations)
            status[fits] = np.where(se[fits] <= _LARGEST_EVIDENCE_SE, OK, "inaccurate")
        return status, value, se

    def run(self, batch: Batch) -> Outcome:
        parts = [self._weigh(batch, *pair) for pair in enumerate(self._samplers.values())]
        statuses, value, se = (np.stack(column, axis=1) for column in zip(*parts, strict=True))
        names = list(self.models)
        selected = np.eye(len(names))[np.nan_to_num(value, nan=-np.inf).argmax(1)]
        # No model is selected where one of them has no evidence.
        selected[np.isnan(value).any(1)] = np.nan
        return Outcome.of(
            [f"log_evidence[{name}]" for name in names]
            + [f"log_bayes_factor[{name}]" for name in names[1:]]
            + [f"selected[{name}]" for name in names],
            statuses[np.arange(len(batch)), (statuses != OK).argmax(1)],
            estimate=np.c_[value, value[:, 1:] - value[:, :1], selected],
            se=np.c_[se, np.hypot(se[:, 1:], se[:, :1]), np.nan * selected],
        )
