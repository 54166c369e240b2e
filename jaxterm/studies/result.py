"""A study's estimates, and the tables made from them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxterm.checks import FileName
from jaxterm.deferred import DataFrame, Figure, pd, stats
from jaxterm.errors import InputError
from jaxterm.results.display import Printable, printed_whole
from jaxterm.results.figures import studies as figures
from jaxterm.results.figures.canvas import Canvas
from jaxterm.storage.folders import Workspace
from jaxterm.studies.backtest_result import assemble_backtest
from jaxterm.studies.batch import COLUMNS, OK
from jaxterm.studies.chunks import chunk_name, chunk_starts

_CELL = ["design", "estimator"]
_MEASURES = ("mean", "bias", "rmse", "coverage")


def _has_estimate(rows: DataFrame) -> Any:
    """Which rows hold an estimate, converged or not."""
    is_finite = np.isfinite(rows.estimate.astype(float))
    # No model is selected where one has no evidence, and a failed ascent ends where it began.
    lacks_evidence = rows.quantity.str.startswith("log_evidence[") & ~is_finite
    lacks_evidence = lacks_evidence.groupby([rows[x] for x in (*_CELL, "replication")])
    is_void = rows.quantity.str.startswith("selected[") & lacks_evidence.transform("any")
    return is_finite & ~is_void & (rows.status != "failed")


def _accuracy(rows: DataFrame) -> dict[str, float]:
    errors = rows.estimate - rows.truth
    covered = ((rows.low <= rows.truth) & (rows.truth <= rows.high)).astype(float)
    covered = covered[rows.low.notna() & rows.truth.notna()]
    rmse, square_se = np.sqrt((errors**2).mean()), (errors**2).sem()
    return (
        {"truth": rows.truth.mean(), "mean": rows.estimate.mean(), "mean_se": rows.estimate.sem()}
        | {"bias": errors.mean(), "bias_se": errors.sem()}
        | {"rmse": rmse, "rmse_se": square_se / (2 * rmse) if rmse > 0 else square_se}
        | {"coverage": covered.mean(), "coverage_se": covered.sem()}
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Printable):
    """What a study found.

    Attributes:
        estimates: a row for each design, estimator, replication and quantity, failed ones too.
        runs: a row for each replication, with its status: `"ok"`, why it failed, or `"not run"`.
    """

    estimates: DataFrame
    runs: DataFrame

    @property
    def complete(self) -> bool:
        """Whether every replication has been run."""
        return not (self.runs.status == "not run").any()

    def failures(self) -> DataFrame:
        """How many replications ended with each status other than `"ok"`."""
        failed = self.runs[self.runs.status != OK]
        return failed.groupby([*_CELL, "status"], sort=False).size().to_frame("count")

    def summary(self, statuses: Sequence[str] | None = None) -> DataFrame:
        """The mean, bias, RMSE and coverage of 95% intervals, each with its Monte Carlo error.

        Every replication that has an estimate counts, since those that did not converge are not a
        random few. `used` is their number, `doubtful` those of them that are not `"ok"`, and
        `failed` the rest. The columns that end in `_ok` leave the doubtful ones out. The mean of a
        quantity `selected[...]` is a selection rate.

        Args:
            statuses: count only the replications with one of these.
        """
        totals = self.runs.groupby(_CELL, sort=False).size()
        counts = _has_estimate(self.estimates)
        if statuses is not None:
            counts &= self.estimates.status.isin(statuses)
        table = {}
        for name, rows in self.estimates.groupby([*_CELL, "quantity"], sort=False):
            used = rows[counts.loc[rows.index]]
            is_ok = used.status == OK
            accuracy = _accuracy(used)
            if_ok = accuracy if is_ok.all() else _accuracy(used[is_ok])
            table[name] = (
                accuracy
                | {"used": len(used), "failed": totals[name[:2]] - len(used)}
                | {"doubtful": int((~is_ok).sum())}
                | {f"{measure}_ok": if_ok[measure] for measure in _MEASURES}
            )
        index = pd.MultiIndex.from_tuples(list(table), names=[*_CELL, "quantity"])
        return printed_whole(pd.DataFrame(list(table.values()), index))

    def ranks(self) -> DataFrame:
        """For a calibration study, the test that the truth's ranks among the draws are uniform.

        `shift` and `spread` are z-scores of the ranks' first two Legendre moments. A positive
        shift means draws that are too low, and a positive spread means draws that are too narrow.
        Replications that did not converge count too, since leaving them out could hide a fault.
        """
        rows = self.estimates[self.estimates["rank"].notna() & (self.estimates.se > 0)]
        if rows.empty:
            raise InputError(
                "This study has no ranks; they come from a Sampler on simulated panels."
            )
        centred = 2 * rows["rank"] - 1
        scores = rows.assign(shift=3**0.5 * centred, spread=5**0.5 * (3 * centred**2 - 1) / 2)
        groups = scores.groupby([*_CELL, "quantity"], sort=False)
        table = groups[["shift", "spread"]].sum().div(np.sqrt(groups.size()), axis=0)
        return table.assign(p_value=stats.chi2.sf((table**2).sum(axis=1), 2), used=groups.size())

    def plot(self, quantity: str, ax: Canvas = None) -> Figure:
        """One quantity's errors by design and estimator; for windows, its course in time."""
        return figures.estimates(self._rows(quantity), quantity, ax)

    def plot_ranks(self, quantity: str, ax: Canvas = None) -> Figure:
        """The histogram of the truth's ranks, with the band that uniform ranks stay in."""
        return figures.ranks(self._rows(quantity), quantity, ax)

    def _rows(self, quantity: str) -> DataFrame:
        if quantity not in (known := list(self.estimates.quantity.unique())):
            raise InputError(f"The study has no quantity {quantity!r}; it has {', '.join(known)}.")
        shown = self.estimates.estimate.where(_has_estimate(self.estimates))
        return self.estimates.assign(estimate=shown)[self.estimates.quantity == quantity]

    def _account(self) -> tuple[str, DataFrame, list[str]]:
        counts = ", ".join(f"{n} {status}" for status, n in self.runs.status.value_counts().items())
        table, columns = self.summary(), ["truth", "mean", "rmse", "coverage", "used"]
        has_doubts = len(table) and table.doubtful.any()
        table = table.filter([*columns, "mean_ok"] if has_doubts else columns)
        failures = self.failures()["count"].items()
        notes = [f"{design}, {estimator}: {n} {why}" for (design, estimator, why), n in failures]
        return f"StudyResult of {len(self.runs)} replications: {counts}", table, notes


def assemble(plan: list[dict[str, Any]], read: Callable[[str], Any]) -> StudyResult:
    """The result of the cells in `plan`. `read` gives a chunk by name, or None if it is not run."""
    estimates, runs = [], []
    for number, cell in enumerate(plan):
        status = np.full(cell["replications"], "not run", dtype=object)
        labels = {name: cell[name] for name in _CELL} | {"replication": np.arange(len(status))}
        run = pd.DataFrame(labels | ({"window": cell["windows"]} if "windows" in cell else {}))
        for start in chunk_starts(cell["replications"], cell["chunk"]):
            if (chunk := read(chunk_name(number, start))) is None:
                continue
            count, width, _ = chunk["values"].shape
            if count != min(cell["chunk"], len(status) - start):
                raise InputError(
                    f"The chunk {chunk_name(number, start)} is not of the size that job.json "
                    "states; delete it, and it will be computed again."
                )
            status[start : start + count] = chunk["status"]
            replication = np.repeat(start + np.arange(count), width)
            columns = {"quantity": np.tile(chunk["quantities"], count)}
            columns |= dict(zip(COLUMNS, chunk["values"].reshape(-1, len(COLUMNS)).T, strict=True))
            estimates.append(run.iloc[replication].assign(**columns, status=status[replication]))
        runs.append(run.assign(status=status))
    nothing = pd.DataFrame(columns=[*_CELL, "replication", "quantity", *COLUMNS, "status"])
    return StudyResult(
        *(pd.concat(parts or [nothing], ignore_index=True) for parts in (estimates, runs))
    )


def holds_backtest(folder: FileName) -> bool:
    """Whether a backtest was begun there."""
    return Workspace(folder, "backtest").is_begun


def load(folder: FileName) -> Any:
    """The `StudyResult` or the `Backtest` in `folder`, as far as it has got."""
    if not holds_backtest(folder):
        workspace = Workspace(folder, "study")
        return assemble(
            workspace.manifest()["cells"],
            lambda name: workspace.read(name) if workspace.has(name) else None,
        )
    workspace = Workspace(folder, "backtest")
    details = workspace.manifest()
    if not (finished := [workspace.read(x) for x in details["chunks"] if workspace.has(x)]):
        raise InputError(f"The backtest in {folder} has finished no chunk; run it again to resume.")
    return assemble_backtest(details, finished)
