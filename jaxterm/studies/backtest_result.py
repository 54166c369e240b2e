"""A backtest's forecasts, and the tables made from them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxterm.checks import FileName
from jaxterm.data.dates import calendar_day, maturity_label
from jaxterm.data.frames import as_text
from jaxterm.data.reading.maturities import SAME_MATURITY_YEARS
from jaxterm.deferred import DataFrame, Figure, pd, stats
from jaxterm.errors import ConvergenceWarning, InputError, warn
from jaxterm.results.display import Printable, printed_whole
from jaxterm.results.figures.canvas import Canvas
from jaxterm.results.inputs import Span, as_span
from jaxterm.results.report import of_backtest
from jaxterm.results.rows import Day
from jaxterm.studies.batch import OK
from jaxterm.studies.chunks import Arrays
from jaxterm.studies.scores import diebold_mariano

_CELL = ["horizon", "maturity"]
_RIVALS = ("random_walk", "diebold_li")
_COLUMNS = ("mean", "sd", "low", "high", "observed", *_RIVALS, "log_score", "crps", "pit")


def _accuracy(rows: DataFrame, steps: int) -> dict[str, float]:
    """The measures of one horizon and maturity. `rows` has NaN where a forecast does not count."""
    used = rows.dropna(subset="observed")
    errors = rows[["mean", *_RIVALS]].sub(rows.observed, axis=0)
    names = {"mean": ""} | {rival: f"_{rival}" for rival in _RIVALS}
    counted = errors.loc[used.index].rename(columns=names)
    rmse, bias = np.sqrt((counted**2).mean(skipna=False)), counted.mean(skipna=False)
    found = {"count": len(used), **rmse.add_prefix("rmse")}
    found["ratio"] = rmse[""] / rmse["_random_walk"] if rmse["_random_walk"] > 0 else np.nan
    found |= bias.add_prefix("bias").to_dict()
    for rival in _RIVALS:
        gaps = (errors["mean"] ** 2 - errors[rival] ** 2).to_numpy()
        found[f"dm_{rival}"], found[f"p_{rival}"] = diebold_mariano(gaps, steps)
    apart = used.pit.to_numpy()[::steps]
    return found | {
        "log_score": used.log_score.mean(),
        "crps": used.crps.mean(),
        "coverage": used.observed.between(used.low, used.high).mean(),
        "pit": used.pit.mean(),
        "p_uniform": stats.kstest(apart, "uniform").pvalue if len(apart) else np.nan,
    }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest(Printable):
    """What `jt.backtest` found. Rates are decimals, and horizons and maturities are years.

    Attributes:
        forecasts: a row for each origin, horizon and maturity. It has the `date` of the outcome,
            the forecast's `mean`, `sd` and band, the `observed` yield, the two rival forecasts, the
            scores, and the `status` of the fit at that origin.
        term_premia: a row for each origin and maturity, with the `mean` and the band as estimated
            then, and in `hindsight` the mean that the fit at the last origin gives for that date.
        steps: the number of dates in each horizon.
        level: the probability inside the bands.
        pending: how many origins of a stopped backtest have not been run.
    """

    setup: str
    forecasts: DataFrame
    term_premia: DataFrame
    steps: dict[float, int]
    level: float
    has_bayesian_bands: bool
    pending: int = 0

    @property
    def problems(self) -> tuple[str, ...]:
        """Reasons not to trust the summary."""
        origins, found = self.forecasts.drop_duplicates("origin"), []
        failed = origins[origins.status.str.startswith("failed")]
        if len(failed):
            found += [
                f"{len(failed)} of {len(origins)} origins have no forecast and are left out, which "
                f"may flatter the model. The first has {failed.status.iloc[0]}"
            ]
        for status, count in origins.status.drop(failed.index).value_counts().items():
            found += [
                f"At {count} of {len(origins)} origins the fit's status is {status!r}. Their "
                "forecasts are counted; see the column status."
            ] * (status != OK)
        unfinished = f"{self.pending} origins have not been run; the same call resumes."
        return (*found, *[unfinished] * bool(self.pending))

    @property
    def converged(self) -> bool:
        """Whether there is a converged fit at every origin."""
        return not self.problems

    def warn_if_unconverged(self) -> None:
        """Issue a `ConvergenceWarning` that lists the problems, if there are any."""
        if self.problems:
            warn(ConvergenceWarning(f"This backtest has doubtful fits. {' '.join(self.problems)}"))

    def summary(self, since: Day | None = None, until: Day | None = None) -> DataFrame:
        """A row for each horizon and maturity, over the outcomes from `since` to `until`.

        `rmse` and `bias` (forecast less outcome) stand beside those of a random walk and of Diebold
        and Li's forecast, and `ratio` is the RMSE over the random walk's. `dm_` and `p_` are the
        Diebold-Mariano tests against each, in which a negative statistic favours the model. Then
        come the mean log score (higher is better) and CRPS (lower), the share of outcomes inside
        the band, the mean PIT, and the p-value that the PITs of non-overlapping forecasts are
        uniform.
        """
        self.warn_if_unconverged()
        return printed_whole(self._table(since, until))

    def _table(self, since: Day | None = None, until: Day | None = None) -> DataFrame:
        rows = self.forecasts
        counts = rows["mean"].notna() & rows.random_walk.notna()
        counts &= True if since is None else rows.date >= self._bound(since, "since")
        counts &= True if until is None else rows.date <= self._bound(until, "until")
        rows = rows.assign(observed=rows.observed.where(counts))
        if (since, until) != (None, None) and rows.observed.isna().all():
            raise InputError("No outcome lies between since and until; widen them.")
        cells = {name: _accuracy(x, self.steps[name[0]]) for name, x in rows.groupby(_CELL)}
        return pd.DataFrame(list(cells.values()), pd.MultiIndex.from_tuples(cells, names=_CELL))

    def _bound(self, day: Day, name: str) -> Any:
        if self.forecasts.date.dtype.kind != "M":
            if not isinstance(day, int | np.integer):
                raise InputError(f"{name} is {day!r}; this panel has no dates, so give a row.")
            return day
        if (found := calendar_day(as_text(day), last=name == "until")) is None:
            raise InputError(f"{name} is {day!r}; write 1994-01-31, 1994-01 or 1994.")
        return np.datetime64(found)

    def plot(self, ax: Canvas = None) -> Figure:
        """The RMSE over the random walk's, by maturity, with a line for each horizon."""
        return of_backtest.ratios(self._table(), ax, self.converged)

    def plot_pit(self, maturity: Span | None = None, ax: Canvas = None) -> Figure:
        """A histogram of one maturity's PITs for each horizon; by default the longest's."""
        return of_backtest.pits(_rows_at(self.forecasts, "maturity", maturity), ax, self.converged)

    def plot_forecasts(
        self, horizon: Span | None = None, maturity: Span | None = None, ax: Canvas = None
    ) -> Figure:
        """Forecasts with their band, and the outcomes; by default of the longest of each."""
        rows = _rows_at(_rows_at(self.forecasts, "maturity", maturity), "horizon", horizon)
        return of_backtest.outcomes(rows, ax, self.converged)

    def plot_term_premium(self, maturity: Span | None = None, ax: Canvas = None) -> Figure:
        """The premium as it could have been estimated on each date, beside today's estimate."""
        if self.term_premia["mean"].isna().all():
            raise InputError("This model gives no term premia; fit one that prices bonds.")
        return of_backtest.premia(
            _rows_at(self.term_premia, "maturity", maturity), ax, self.converged
        )

    def report(self, path: FileName, *, title: str | None = None) -> None:
        """Write one self-contained HTML page."""
        drawings: dict[str, Any] = {
            "The RMSE over the random walk's. Below 1 the model wins.": self.plot,
            f"Forecasts with {self.level:.0%} bands, and what happened.": self.plot_forecasts,
            "PITs, which are flat if the forecasts are calibrated.": self.plot_pit,
        }
        if self.term_premia["mean"].notna().any():
            drawings["The term premium in real time, and in hindsight."] = self.plot_term_premium
        headline, _, notes = self._account()
        texts = [headline, *notes[len(self.problems) :]]
        of_backtest.backtest_report(
            path, title or "Backtest", texts, self.problems, self._table(), drawings
        )

    def _account(self) -> tuple[str, DataFrame, list[str]]:
        origins = self.forecasts.origin.drop_duplicates().astype(str)
        headline = (
            f"Backtest of {self.setup}, at {len(origins)} origins from {origins.iloc[0]} to "
            f"{origins.iloc[-1]}."
        )
        table = self._table()[["count", "rmse", "ratio", "p_random_walk", "coverage"]]
        held = ["Its bands make no allowance for uncertain parameters."]
        notes = [*self.problems, *held * (not self.has_bayesian_bands)]
        return headline, table.rename(index=maturity_label), notes


def _rows_at(frame: DataFrame, column: str, span: Span | None) -> DataFrame:
    years = frame[column].max() if span is None else as_span(span, column)
    gaps = (frame[column] - years).abs()
    if gaps.min() > max(SAME_MATURITY_YEARS, 0.1 * years * (column == "horizon")):
        listed = ", ".join(map(maturity_label, frame[column].unique().tolist()))
        raise InputError(f"The backtest has no {column} {span!r}; it has {listed}.")
    return frame[gaps == gaps.min()]


def assemble_backtest(details: Mapping[str, Any], chunks: Sequence[Arrays]) -> Backtest:
    """The result of these chunks, which are in order."""
    found = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    axes = {"origin": found["origin"], "horizon": details["horizons"]}
    axes["maturity"] = details["maturities"]

    def frame(names: list[str], columns: Arrays) -> DataFrame:
        index = pd.MultiIndex.from_product([axes[name] for name in names], names=names)
        flat = {name: np.repeat(x.ravel(), len(index) // x.size) for name, x in columns.items()}
        return pd.DataFrame(flat, index).reset_index()

    premia = {name: found[f"premium_{name}"] for name in ("mean", "low", "high")}
    premia |= {"hindsight": chunks[-1]["hindsight"][found["row"]], "status": found["status"]}
    return Backtest(
        details["setup"],
        frame(["origin", *_CELL], {name: found[name] for name in ("date", *_COLUMNS, "status")}),
        frame(["origin", "maturity"], premia),
        dict(zip(details["horizons"], details["steps"], strict=True)),
        details["level"],
        details["has_bayesian_bands"],
        details["origins"] - len(found["row"]),
    )


def compare_backtests(tests: Mapping[str, Backtest]) -> DataFrame:
    """Several models' accuracy on the forecasts that they share, by horizon, maturity and model.

    `dm_first` and `p_first` test each model's squared errors against those of the first one; a
    negative statistic favours the later model. The other columns are as in `Backtest.summary`.
    """
    are_backtests = isinstance(tests, Mapping) and len(tests) > 1
    if not are_backtests or not all(isinstance(test, Backtest) for test in tests.values()):
        raise InputError('tests must name two or more backtests, as in {"cir": one, "other": two}.')
    frames = {name: test.forecasts.set_index(["origin", *_CELL]) for name, test in tests.items()}
    means, observed = (
        pd.concat({name: x[column] for name, x in frames.items()}, axis=1, join="inner")
        for column in ("mean", "observed")
    )
    shared = means.notna().all(axis=1) & observed.notna().all(axis=1)
    if not shared.any() or np.ptp(observed[shared].to_numpy(), axis=1).max() > 1e-10:
        raise InputError(
            "These backtests do not forecast the same yields; run them on one panel, with some "
            "origins and horizons in common."
        )
    losses, tables = means.sub(observed.iloc[:, 0].where(shared), axis=0) ** 2, {}
    for name, test in tests.items():
        test.warn_if_unconverged()
        rows = frames[name].loc[means.index]
        rows = rows.assign(observed=rows.observed.where(shared)).reset_index()
        table = dataclasses.replace(test, forecasts=rows)._table()
        gaps = (losses[name] - losses.iloc[:, 0]).groupby(_CELL)
        table[["dm_first", "p_first"]] = [
            diebold_mariano(x.to_numpy(), test.steps[cell[0]]) for cell, x in gaps
        ]
        tables[name] = table.filter(regex="^(count|rmse|ratio|log_score|crps|coverage|.*_first)$")
    joined = pd.concat(tables, names=["model"]).reorder_levels([*_CELL, "model"])
    return printed_whole(joined.sort_values(_CELL, kind="stable"))
