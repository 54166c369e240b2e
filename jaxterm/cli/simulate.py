"""`jaxterm simulate`: a set of scenarios from a saved fit, with its tests beside it."""

import argparse
import contextlib
from pathlib import Path

from jaxterm.cli.common import print_table
from jaxterm.cli.forecast import conclude, conditions, open_fit
from jaxterm.data.dates import maturity_label
from jaxterm.data.market_curve import MarketCurve
from jaxterm.deferred import pd
from jaxterm.errors import InputError, printable
from jaxterm.results.figures.canvas import blank_figure
from jaxterm.results.figures.scenarios import draw_tests
from jaxterm.results.scenarios.sets import Scenarios
from jaxterm.storage.atomic import atomic_write, write_csv
from jaxterm.storage.pieces import write_pieces

_PASSED_ON = ("dt", "paths", "measure", "quote", "coupons")
_BESIDE = ("martingale.csv", "percentiles.csv", "tests.png", "loadings", "shift")


def _curve(arguments: argparse.Namespace) -> MarketCurve | None:
    options = {"ufr": arguments.ufr, "units": arguments.curve_units, "quote": arguments.curve_quote}
    if arguments.curve is not None:
        return MarketCurve(arguments.curve, speed=arguments.ufr_speed, **options)
    if any(value is not None for value in options.values()):
        raise InputError("--ufr, --curve-units and --curve-quote describe a curve; add --curve.")
    return None


def _martingale(paths: Scenarios) -> "pd.DataFrame | None":
    try:
        return paths.martingale()
    except InputError as error:
        print(f"There is no martingale test. {printable(error)}", end="\n\n")
        return None


def run(arguments: argparse.Namespace) -> int:
    """Test, write and print. No file is replaced until all of them have been written."""
    out: Path = arguments.out
    beside = {name: out.with_name(f"{out.stem}-{name}") for name in _BESIDE}
    beside |= {name: Path(f"{beside[name]}{out.suffix}") for name in ("loadings", "shift")}
    curve, inputs = _curve(arguments), [arguments.curve] if arguments.curve else []
    given = conditions(arguments)
    fit = open_fit(arguments, list(beside.values()), inputs)
    paths = fit.scenarios(
        arguments.horizon,
        arguments.maturities,
        curve=curve,
        given=given,
        antithetic=not arguments.no_antithetic,
        key=arguments.seed,
        progress=not arguments.quiet,
        **{name: getattr(arguments, name) for name in _PASSED_ON},
    )
    compact = {"loadings": paths.loadings()} if arguments.compact else {}
    compact |= {"shift": paths.shift()} if arguments.compact and curve else {}
    print(printable(repr(paths).strip("<>")), end="\n\n")
    percentiles, martingale = paths.percentiles(), _martingale(paths)
    tables = {"percentiles.csv": percentiles, "martingale.csv": martingale}
    is_parquet = out.suffix.lower() in {".parquet", ".pq"}

    with contextlib.ExitStack() as stack:
        unused = dict(beside)

        def draft(name: str) -> Path:
            return stack.enter_context(atomic_write(unused.pop(name)))

        write = paths.to_parquet if is_parquet else paths.to_csv
        write(stack.enter_context(atomic_write(out)), compact=arguments.compact)
        for name, table in tables.items():
            if table is not None:
                write_csv(table, draft(name))
        for name, table in compact.items():
            columns = {label: x.to_numpy() for label, x in table.reset_index().items()}
            write_pieces([columns], draft(name), is_parquet)
        figure = draw_tests(blank_figure(), percentiles, martingale, not paths.problems)
        figure.savefig(draft("tests.png"), format="png", dpi=130)
    # Any that are left describe an earlier set.
    for path in unused.values():
        path.unlink(missing_ok=True)

    print("Percentiles of the yields, in percent")
    print_table(100 * percentiles.select_dtypes(float).rename(index=maturity_label), ".2f")
    failures = 0 if martingale is None else int((~martingale.passed).sum())
    if martingale is not None:
        print_table(martingale[["maturity", "price", "simulated", "se", "z"]])
        verdict = f"HAS FAILED in {failures} rows" if failures else "has passed"
        print(f"The martingale test {verdict}.")
    return conclude(fit, paths.problems, out) or (3 if failures else 0)
