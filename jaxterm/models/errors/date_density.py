"""The exact density of one date's yields, for many particles."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.models.errors.residuals import Residuals
from jaxterm.models.observations import on_date
from jaxterm.shapes import Count, Line, Scalar, Table
from jaxterm.special import small_matrix as sm


class DateDensity(NamedTuple):
    """Each particle remembers a few numbers of its past, which start at zero."""

    constant: Scalar  # to add once
    memory: int  # how many
    # From a date, the (memory, N) numbers and the (K, N) levels, to log densities and new numbers.
    score: Callable[[Count, Table, Table], tuple[Line, Table]]


def date_density(equations: list[Residuals]) -> DateDensity:
    """That of all a model's equations."""
    parts = [_of_equation(one) for one in equations]
    ends = np.cumsum([part.memory for part in parts])

    def score(date: Count, before: Table, level: Table) -> tuple[Line, Table]:
        pairs = zip(parts, jnp.split(before, ends[:-1]), strict=True)
        fits, memories = zip(*(part.score(date, own, level) for part, own in pairs), strict=True)
        return sm.total(fits), jnp.concatenate(memories)

    return DateDensity(sm.total(part.constant for part in parts), int(ends[-1]), score)


def _of_equation(residuals: Residuals) -> DateDensity:
    """The cheapest form that the equation allows."""
    law, params, data = residuals.law, residuals.params, residuals.data
    if residuals.has_closed_form and law.is_independent:
        precision, score, _, constant, *_ = residuals.information_form()
        evidence = jnp.broadcast_to(precision, (len(score), *score.shape)), score

        def quadratic(date: Count, nothing: Table, level: Table) -> tuple[Line, Table]:
            precision, score = on_date(date, evidence)
            return sm.dot(level, score - sm.matvec(precision, level) / 2), nothing

        return DateDensity(constant, 0, quadratic)

    def errors_on(date: Count, level: Table) -> Table:
        values, bound = on_date(date, (data.yields, residuals.bound))
        return values - residuals.rates.at(level, bound)

    def by_own_density(date: Count, before: Table, level: Table) -> tuple[Line, Table]:
        pair, errors = data.pair(date), errors_on(date, level)
        terms = jax.vmap(functools.partial(law.date_terms, residuals.process, params, pair), 1)
        return terms(jnp.stack([before, errors], -1))[:, 1], errors

    if not law.follows_recursion:
        return DateDensity(jnp.zeros(()), len(data.yields), by_own_density)
    seen = jnp.broadcast_to(data.seen, data.yields.shape)
    by_date = (
        seen,
        law.multipliers(params, data) + 0 * seen,
        residuals.size + 0 * seen,
        law.across_gaps(params, residuals.scale, data)[0],
    )

    def by_recursion(date: Count, before: Table, level: Table) -> tuple[Line, Table]:
        seen, multiplier, size, recursion = on_date(date, by_date)
        errors = errors_on(date, level) / multiplier
        shocks = recursion.shock(errors, 0.0 if law.is_independent else before) / size
        terms = law.shock_logpdf(params, shocks) - recursion.log_size - jnp.log(multiplier * size)
        memory = before if law.is_independent else jnp.where(seen > 0, errors, before)
        return jnp.sum(seen * terms, axis=0), memory

    return DateDensity(jnp.zeros(()), 0 if law.is_independent else len(seen), by_recursion)
