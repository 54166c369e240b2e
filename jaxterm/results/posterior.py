"""`Posterior`: the draws of something derived from a fit."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jaxterm.checks import FileName, as_floats
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import InputError
from jaxterm.results.rows import Day, row_of, rows_between
from jaxterm.storage.atomic import write_csv
from jaxterm.storage.record import ReadOnly

# Summaries work on about this many numbers at a time.
_BLOCK = 2**22
WHOLE = "parameters and factors"
HELD = "Bands allow for uncertain factors and future shocks, not for uncertain parameters."

Labels = dict[str, Shaped[np.ndarray, " _labels"]]
ByDraw = Float[np.ndarray, "chains draws ..."]
Pointwise = Float[np.ndarray, "..."]


def band_probabilities(level: float) -> list[float]:
    """The lower end, the median and the upper end of an equal-tailed band."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level is {level!r}; give a probability such as 0.95.")
    return [(1 - float(level)) / 2, 0.5, (1 + float(level)) / 2]


def caveat(problems: tuple[str, ...], uncertainty: str, misfits: tuple[str, ...]) -> str:
    """What the description of a result must add, for its fit's verdicts and uncertainty."""
    held = "" if uncertainty == WHOLE else ", with no allowance for uncertain parameters"
    failed = ", from a model that has FAILED ITS CHECK" if misfits else ""
    return held + failed + (", from a fit that has NOT CONVERGED" if problems else "")


def verdict_columns(
    problems: tuple[str, ...], uncertainty: str, misfits: tuple[str, ...]
) -> dict[str, object]:
    """A fit's verdicts and what its bands allow for, as columns of a table."""
    bands = {} if uncertainty == WHOLE else {"bands": uncertainty}
    return {"converged": not problems, **bands, **({"model_check": "failed"} if misfits else {})}


def _quantiles(draws: Pointwise, chances: ArrayLike) -> Pointwise:
    # Sorting contiguous rows is vectorised, and makes the selection that follows quick.
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(draws, 0, -1)))
    return np.quantile(ordered, np.asarray(chances), axis=-1)


def _copy_rows(draws: ByDraw, rows: slice) -> ByDraw:
    return draws[:, :, rows].copy()


def _rows_within(whole: Callable[[slice], ByDraw], kept: range, rows: slice) -> ByDraw:
    return whole(slice(kept[rows].start, kept[rows].stop))


def _combined_rows(operation: Callable[..., ByDraw], terms: tuple, rows: slice) -> ByDraw:
    def part(term: "Posterior | np.ndarray") -> ByDraw:
        own = slice(1) if term.shape[0] == 1 else rows
        return term._rows(own) if isinstance(term, Posterior) else term[own]

    return operation(*map(part, terms))


def _all_misfits(results: list["Posterior"]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(x for result in results for x in result.misfits))


def _shared_axes(first: "Posterior", last: "Posterior") -> Labels:
    """Those of a sum. An axis with one label goes with any, and keeps the first term's if both."""
    if len(first.axes) != len(last.axes):
        raise InputError(f"{first!r} and {last!r} have different axes; combine their .draws.")
    if len({x._rows(slice(1)).shape[:2] for x in (first, last)}) > 1:
        raise InputError("Results can be combined only if their chains and draws are as many.")
    axes: Labels = {}
    for (name, own), (other_name, other) in zip(first.axes.items(), last.axes.items(), strict=True):
        if min(len(own), len(other)) > 1 and own.tolist() != other.tolist():
            raise InputError(
                f"The two results differ in their {name} axis; ask for the same labels in both, "
                "or for a single one in either."
            )
        axes |= {name: own} if len(own) >= len(other) else {other_name: other}
    return axes


def _combined(operation: Callable[..., ByDraw], sign: str, left: Any, right: Any) -> "Posterior":
    """The result of some arithmetic, draw by draw."""
    results = [x for x in (left, right) if isinstance(x, Posterior)]
    axes = _shared_axes(results[0], results[-1])
    shape = tuple(map(len, axes.values()))

    def checked(term: Any) -> "Posterior | np.ndarray":
        if isinstance(term, Posterior):
            return term
        values = as_floats(term, "What a Posterior is combined with")
        try:
            return np.broadcast_to(values, shape)
        except ValueError:
            raise InputError(
                f"The shape {values.shape} does not fit the result's, {shape}."
            ) from None

    names = [x.name if isinstance(x, Posterior) else "a constant" for x in (left, right)]
    held = [x._at_estimate if isinstance(x, Posterior) else x for x in (left, right)]
    beyond = [np.broadcast_to(x.extrapolated, shape) for x in results if x.extrapolated is not None]
    return Posterior(
        f"({names[0]} {sign} {names[1]})",
        axes,
        tuple(dict.fromkeys(x for result in results for x in result.problems)),
        functools.partial(_combined_rows, operation, (checked(left), checked(right))),
        next((x.uncertainty for x in results if x.uncertainty != WHOLE), WHOLE),
        _misfits=functools.partial(_all_misfits, results),
        _at_estimate=None if any(x is None for x in held) else _combined(operation, sign, *held),
        extrapolated=np.any(beyond, axis=0) if beyond else None,
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(ReadOnly):
    """An array that has one value for each draw of a fit.

    Its draws are made on demand and summarised piece by piece, because those of a long daily
    panel would not fit in memory together.

    `+`, `-`, `*` and `/` work draw by draw, with numbers, with arrays of `shape` and with other
    results. So a slope or a change has its own band, which allows for what its terms share.

    Attributes:
        axes: the name and the labels of each axis after (chain, draw).
        problems: those of the fit; empty if it has converged.
        uncertainty: what the bands allow for, apart from any future shocks: `"parameters and
            factors"`, or just `"factors"` if it comes from `jt.at`.
        simulation_error: if each draw's value is simulated, its standard error. That widens the
            bands; the error of `mean` is smaller by the root of the number of draws.
        extrapolated: for a price on a given curve, whether it rests on times beyond that curve.
    """

    name: str
    axes: Labels
    problems: tuple[str, ...]
    # A new array of the draws of some rows of the first axis. It must pickle, so it is no closure.
    _rows: Callable[[slice], ByDraw]
    uncertainty: str = WHOLE
    simulation_error: Pointwise | None = None
    # The check is run only when its verdict is wanted.
    _misfits: Callable[[], tuple[str, ...]] = tuple
    _at_estimate: "Posterior | None" = None
    extrapolated: np.ndarray | None = None

    # NumPy then leaves `array - posterior` to the methods below.
    __array_ufunc__ = None

    def __add__(self, other: "Posterior | ArrayLike") -> "Posterior":
        return _combined(operator.add, "+", self, other)

    def __radd__(self, other: "ArrayLike") -> "Posterior":
        return _combined(operator.add, "+", other, self)

    def __sub__(self, other: "Posterior | ArrayLike") -> "Posterior":
        return _combined(operator.sub, "-", self, other)

    def __rsub__(self, other: "ArrayLike") -> "Posterior":
        return _combined(operator.sub, "-", other, self)

    def __mul__(self, other: "Posterior | ArrayLike") -> "Posterior":
        return _combined(operator.mul, "*", self, other)

    def __rmul__(self, other: "ArrayLike") -> "Posterior":
        return _combined(operator.mul, "*", other, self)

    def __truediv__(self, other: "Posterior | ArrayLike") -> "Posterior":
        return _combined(operator.truediv, "/", self, other)

    def __rtruediv__(self, other: "ArrayLike") -> "Posterior":
        return _combined(operator.truediv, "/", other, self)

    def __neg__(self) -> "Posterior":
        return -1 * self

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_misfits": functools.partial(tuple, self.misfits)}

    @classmethod
    def of(
        cls,
        name: str,
        axes: Labels,
        problems: tuple[str, ...],
        draws: ByDraw,
        uncertainty: str = WHOLE,
    ) -> Self:
        """From draws that are already in memory."""
        return cls(name, axes, problems, functools.partial(_copy_rows, draws), uncertainty)

    @property
    def misfits(self) -> tuple[str, ...]:
        """Those of the fit; empty if its model has passed the check."""
        return self._misfits()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one draw."""
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def draws(self) -> ByDraw:
        """A copy of all of them, (chain, draw, *shape)."""
        return self._rows(slice(None))

    @property
    def mean(self) -> Pointwise:
        """The mean over draws; or, if it comes from an estimate, that at the estimate."""
        if self._at_estimate is not None:
            return self._at_estimate.mean
        return self._reduce(lambda x: x.mean(0))

    @property
    def sd(self) -> Pointwise:
        """The standard deviation over draws."""
        return self._reduce(lambda x: x.std(0))

    def at(self, row: Day) -> Self:
        """One date, or one position of the first axis, which keeps its place. -1 is the last.

        A month such as "2020-03", or a year, stands for the last date within it.
        """
        position = row_of(row, self._dates, self.shape[0], "row")
        one = self._part(slice(position, position + 1))
        return dataclasses.replace(one, _rows=functools.partial(_copy_rows, one.draws))

    def between(self, start: Day | None = None, end: Day | None = None) -> Self:
        """The dates, or the positions of the first axis, from `start` to `end`, both included."""
        return self._part(rows_between(start, end, self._dates, self.shape[0]))

    @property
    def _dates(self) -> np.ndarray | None:
        labels = next(iter(self.axes.values()))
        return labels if labels.dtype.kind == "M" else None

    def _part(self, kept: slice) -> Self:
        name, labels = next(iter(self.axes.items()))
        return dataclasses.replace(
            self,
            axes=self.axes | {name: labels[kept]},
            _rows=functools.partial(_rows_within, self._rows, range(len(labels))[kept]),
            simulation_error=None if self.simulation_error is None else self.simulation_error[kept],
            extrapolated=None if self.extrapolated is None else self.extrapolated[kept],
            _at_estimate=self._at_estimate and self._at_estimate._part(kept),
        )

    def quantile(self, probabilities: ArrayLike) -> Pointwise:
        """Pointwise quantiles, (*np.shape(probabilities), *shape)."""
        chances = as_floats(probabilities, "probabilities")
        if not np.all((chances >= 0) & (chances <= 1)):
            raise InputError(f"probabilities are {chances}; they must lie in [0, 1].")
        return self._reduce(lambda x: _quantiles(x, chances))

    def band(self, level: float = 0.95) -> tuple[Pointwise, Pointwise]:
        """The ends of the pointwise, equal-tailed interval with this probability."""
        low, _, high = self.quantile(band_probabilities(level))
        return low, high

    def summary(self, level: float = 0.95) -> DataFrame:
        """A row for each element: mean, sd, the band's ends, the median, and the fit's verdict."""
        probabilities = band_probabilities(level)
        # One pass serves all, since the draws may be costly to make.
        values = self._reduce(
            lambda x: np.stack([x.mean(0), x.std(0), *_quantiles(x, probabilities)])
        )
        names = ["mean", "sd", *(f"{100 * p:.10g}%" for p in probabilities)]
        columns = dict(zip(names, values, strict=True))
        if self._at_estimate is not None:
            columns["mean"] = self.mean
        if self.simulation_error is not None:
            columns["simulation_error"] = self.simulation_error
        if self.extrapolated is not None:
            columns["extrapolated"] = self.extrapolated
        index = pd.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))
        return pd.DataFrame(
            {name: x.ravel() for name, x in columns.items()}
            | verdict_columns(self.problems, self.uncertainty, self.misfits),
            index=index if index.nlevels > 1 else index.get_level_values(0),
        )

    def to_csv(self, path: FileName, level: float = 0.95) -> None:
        """Write `summary(level)`."""
        write_csv(self.summary(level), path)

    def _reduce(self, statistic: Callable[[Pointwise], Pointwise]) -> Pointwise:
        """`statistic` takes (all draws, rows, ...), and may put axes of its own first."""
        stride = max(1, _BLOCK // self._rows(slice(1)).size)
        parts = []
        for first in range(0, self.shape[0], stride):
            block = self._rows(slice(first, first + stride))
            parts.append(statistic(block.reshape(-1, *block.shape[2:])))
        return np.concatenate(parts, axis=-len(self.shape))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        doubts = caveat(self.problems, self.uncertainty, self.misfits)
        return f"<Posterior of {self.name} ({sizes}){doubts}>"
