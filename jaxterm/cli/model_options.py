"""The flags that choose a model, shared by the subcommands that need one."""

import argparse
from typing import Any

from jaxterm.models.base import Model
from jaxterm.models.cir import CIR


def _shift(text: str) -> float | str:
    return text if text == "free" else float(text)


def _noise(text: str) -> str | list[str]:
    return text.split(",") if "," in text else text.replace("-", "_")


def named_values(text: str) -> tuple[str, Any]:
    """Parse NAME=1,2,free."""
    name, _, values = text.partition("=")
    try:
        return name, [None if value == "free" else float(value) for value in values.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form kappa=0.1,0.5") from None


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    group = parser.add_argument_group("the model")
    group.add_argument("--model", choices=["cir"], default="cir", help="default: %(default)s")
    group.add_argument("--factors", type=int, default=1, metavar="K", help="default: %(default)s")
    group.add_argument(
        "--noise",
        type=_noise,
        default="common",
        help="common (the default), per-maturity, or a group for each maturity, such as a,a,b",
    )
    group.add_argument(
        "--shift", type=_shift, help="added to the short rate: a decimal such as -0.01, or free"
    )
    group.add_argument("--drift-q", choices=["tied", "free"], help="the pricing drift at zero")
    group.add_argument("--feller", action="store_true", help="keep CIR factors off zero")
    group.add_argument(
        "--fix",
        type=named_values,
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="hold a parameter, as in noise=0.001 or kappa_q=0,free; may be repeated",
    )


def build_model(arguments: argparse.Namespace) -> Model:
    """The model that the parsed arguments describe."""
    extras = {name: getattr(arguments, name) for name in ("shift", "drift_q", "feller")}
    given = {name: value for name, value in extras.items() if value}
    return CIR(arguments.factors, noise=arguments.noise, fixed=dict(arguments.fix), **given)
