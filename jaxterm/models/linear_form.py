"""All that is observed as a linear function of the factors, whose slope may differ by date."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from jaxterm.models.lower_bound import Lift
from jaxterm.models.measured import Measured
from jaxterm.models.observations import Observations, lagged
from jaxterm.models.parameters import Params
from jaxterm.models.series import SeenSeries
from jaxterm.shapes import Array, ByDate, Matrices, Path, Table
from jaxterm.special import small_matrix as sm

_NO_BOUND = -1e3


class LinearForm(NamedTuple):
    """gaps = slope x + errors, with a row for each maturity and then for each series."""

    gaps: Array  # (rows, T)
    slope: Array  # (K, rows, T), or (K, rows, 1) if the model is linear
    seen: Array  # (rows, T)
    series_noise: Array

    @classmethod
    def of(cls, model: Any, params: Params, data: Observations, lift: Lift | None = None) -> Self:
        """With a lower bound, it is the tangent at `data.around`."""
        intercept, slope = model.loadings(params, data.maturities)
        gaps, seen = (
            data.yields - intercept[:, None],
            jnp.broadcast_to(data.seen, data.yields.shape),
        )
        noise = jnp.zeros(0)
        if model.series:
            (offset, further, noise), values, given = SeenSeries.of(model, params, data)
            gaps, slope = jnp.r_[gaps, values - offset[:, None]], jnp.r_[slope, further]
            seen = jnp.r_[seen, given]
        if not model.shadow_bound or data.around is None:
            return cls(gaps, slope.T[..., None], seen, noise)
        lift, level = lift or Lift.of(model, params, data.maturities), jnp.nan_to_num(data.around)
        bound = model.shadow_bound.by_date(params, data.days)
        bound = jnp.where(jnp.isnan(data.around[0]), _NO_BOUND, bound)
        value, bend = lift.tangent(level, bound)
        gaps -= value - sm.total(bend * level[:, None])
        return cls(gaps, slope.T[..., None] + bend, seen, noise)

    def measured(
        self, weight: Table, carried: Table | None, exact: Callable[[Path], ByDate]
    ) -> Measured:
        """Given `Measurement.normal_errors`, and the exact density."""
        count = len(weight)
        weight = jnp.r_[weight, self.seen[count:] / self.series_noise[:, None] ** 2]

        # Over this many rows, a reduction has a gradient twice as quick as `small_matrix`'s sums.
        def gram(left: Matrices, right: Matrices) -> Matrices:
            return jnp.sum((left * weight)[:, None] * right, axis=2)

        def pull(slope: Matrices, gaps: Table) -> Path:
            return jnp.sum(slope * weight * gaps, axis=1)

        precision = gram(self.slope, self.slope)
        if carried is None:
            return Measured(precision, pull(self.slope, self.gaps), None, jnp.zeros(()), exact)
        carried = jnp.pad(carried, ((0, len(self.series_noise)), (0, 0)))
        gaps = self.gaps - carried * lagged(self.gaps)
        before = carried * lagged(self.slope + jnp.zeros_like(gaps))
        ahead = lagged(gram(before, before), -1), -lagged(pull(before, gaps), -1)
        score, link = pull(self.slope, gaps) + ahead[1], gram(self.slope, before)
        return Measured(precision + ahead[0], score, link, jnp.zeros(()), exact, ahead)
