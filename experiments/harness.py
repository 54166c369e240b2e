"""What the experiments share: flags, a folder from which to resume, and tables side by side."""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxterm as jt

DATA = Path(os.environ.get("JAXTERM_DATA", Path(__file__).parents[2] / "shared" / "data"))
PUBLISHED = Path(__file__).parent / "published"
# The laws of the papers' models, which an estimator would otherwise choose from the data.
PAPERS_LAWS: dict[str, Any] = {"errors": "independent", "volatility": "constant"}


class Experiment:
    """One run of a script. Each fit, table and study is kept in `folder`, and made only once."""

    def __init__(self, name: str, folder: Path, sizes: Any, quick: bool) -> None:
        self.name, self.folder, self.sizes, self.quick = name, folder, sizes, quick
        folder.mkdir(parents=True, exist_ok=True)
        record, text = folder / "sizes.json", json.dumps(sizes._asdict())
        if not record.exists():
            record.write_text(text)
        if record.read_text() != text:
            raise jt.InputError(
                f"{folder} holds a run of other sizes, {record.read_text()}; pass those, or "
                "choose another folder with --out."
            )

    def read(self, file: str, **options: Any) -> jt.Panel:
        """A real panel, which only the full mode uses."""
        path = DATA / "tidy" / file
        if not path.exists():
            raise jt.InputError(
                f"{path} is absent; set JAXTERM_DATA to the folder of real yields, or use --quick."
            )
        return jt.read_yields(path, **options)

    def fit(self, name: str, model: Any, panel: jt.Panel, **options: Any) -> jt.Fit:
        """`jt.sample`, and a line that says whether it converged."""
        path = self.folder / f"{name}.nc"
        if not path.exists():
            jt.sample(model, panel, key=0, **options).save(path)
        fit = jt.load(path)
        print(f"{name}, thinned by {fit.thin}:", *fit.problems or ["converged"], flush=True)
        return fit

    def table(self, name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """A table that is costly to compute. Its index has one level."""
        path = self.folder / f"{name}.json"
        if not path.exists():
            draft = path.with_suffix(".partial")
            compute().to_json(draft, orient="split", double_precision=15)
            draft.replace(path)
        return pd.read_json(path, orient="split", convert_axes=False, dtype=False)

    def study(
        self, name: str, designs: Any, estimators: Any, replications: int, chunk: int | None = None
    ) -> Any:
        """`jt.study`, and its failures."""
        sizes: dict[str, Any] = {"replications": replications, "chunk": chunk}
        result = jt.study(designs, estimators, key=0, out=self.folder / name, **sizes)
        print(f"{name}: {result!r}", flush=True)
        if len(failures := result.failures()):
            self.show(f"{name}_failures", "Replications that did not end well", failures)
        return result

    def show(self, name: str, title: str, table: pd.DataFrame) -> None:
        """Print a table and write it as CSV."""
        if not np.isfinite(table.select_dtypes("number").to_numpy(float)).any():
            raise RuntimeError(f"The table {name} holds no number.")
        table.to_csv(self.folder / f"{name}.csv")
        text = table.to_string(float_format="{:.6g}".format, na_rep="")
        print(f"\n{title}\n{text}\n", flush=True)

    def compare(self, name: str, title: str, ours: pd.DataFrame) -> None:
        """Show a table with each published figure of the same row and column beside ours."""
        paper = pd.read_csv(
            PUBLISHED / self.name / f"{name}.csv", index_col=list(range(ours.index.nlevels))
        )
        if not ours.index.isin(paper.index).any() or not paper.columns.isin(ours.columns).all():
            raise RuntimeError(f"The rows or columns of {name} are not the published ones.")
        columns = {}
        for column in ours:
            columns[column, "ours"] = ours[column].to_numpy()
            if column in paper:
                columns[column, "paper"] = paper[column].reindex(ours.index).to_numpy()
        self.show(name, title, pd.DataFrame(columns, ours.index))

    def save(self, name: str, figure: Figure) -> None:
        """Write a figure as PNG."""
        figure.savefig(self.folder / f"{name}.png", dpi=130)


def canvas(rows: int = 1, columns: int = 1) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes."""
    figure = Figure(figsize=(1.5 + 3 * columns, 1 + 2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def moments(draws: Mapping[str, np.ndarray], tail: float) -> pd.DataFrame:
    """The mean, sd and two quantiles of each quantity's draws."""
    rows = [[np.mean(x), np.std(x), *np.quantile(x, [tail, 1 - tail])] for x in draws.values()]
    return pd.DataFrame(np.array(rows), list(draws), ["mean", "sd", "low", "high"])


def main(name: str, about: Any, parts: list[Callable], full: Any, quick: Any) -> None:
    """Run a script's parts. `full` and `quick` are named tuples of sizes, each of them a flag."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=about)
    parser.add_argument("--quick", action="store_true", help="small sizes, on simulated data")
    parser.add_argument("--out", type=Path, default="experiment-output", metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name, help="these parts")
    for field, value in full._asdict().items():
        parser.add_argument(f"--{field.replace('_', '-')}", type=int, help=f"default: {value}")
    flags = vars(parser.parse_args())
    given = {field: flags[field] for field in full._fields if flags[field] is not None}
    sizes = (quick if flags["quick"] else full)._replace(**given)
    folder = flags["out"] / name / ("quick" if flags["quick"] else "full")
    # Each result's verdict is printed beside it instead.
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    print(f"{about}\n{sizes}", flush=True)
    if flags["quick"]:
        print("Quick mode: small and simulated, so its figures are not meant to match the paper's.")
    began = time.perf_counter()
    try:
        experiment = Experiment(name, folder, sizes, flags["quick"])
        for part in flags["only"]:
            by_name[part](experiment)
    except jt.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    print(f"Results are in {folder}; it took {time.perf_counter() - began:.0f} s.")
