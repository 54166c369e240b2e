"""`jaxterm simulate`: scenario paths from a saved fit, as CSV."""

import argparse
from typing import Any

from jaxterm.cli.from_fit import add_command, conclude, open_fit


def register(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = add_command(subparsers, "simulate", "write scenario paths from a saved fit", True)
    parser.add_argument("--horizon", default="1Y", help="such as 18M; default: %(default)s")
    parser.add_argument("--dt", help="between recorded times, such as 1M; default: the data's")
    parser.add_argument("--paths", type=int, default=1000, help="default: %(default)s")
    parser.add_argument(
        "--measure", choices=["physical", "pricing"], default="physical", help="default: physical"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Simulate and write."""
    fit = open_fit(arguments)
    scenarios = fit.scenarios(
        arguments.horizon,
        arguments.maturities,
        dt=arguments.dt,
        paths=arguments.paths,
        measure=arguments.measure,
        key=arguments.seed,
    )
    scenarios.to_csv(arguments.out)
    return conclude(fit, arguments.out)
