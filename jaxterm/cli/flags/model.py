"""The flags that describe a model and its prior."""

import argparse
import re
from typing import Any

from jaxterm.cli.flags.choices import ERRORS, TAILS, TRANSITIONS, VOLATILITIES
from jaxterm.cli.flags.data import comma_separated

_INDEXATION = ("real", "inflation", "liquidity")
# The flags that only some models take.
OWN_FLAGS = {
    "cir": ("factors", "shift", "drift_q", "feller"),
    "vasicek": ("factors", "correlated", "lower_bound"),
    "gaussian": ("factors", "nelson_siegel", "macro", "lower_bound", *_INDEXATION),
    "affine": ("factors", "square_root_factors", "separable"),
    "a1-3": (),
}


def _shift(text: str) -> float | str:
    return text if text == "free" else float(text)


def _lower_bound(text: str) -> object:
    try:
        if "=" not in text:
            return _shift(text)
        return {day: float(x) for day, x in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        forms = "a decimal, free, or of the form 2012-07-11=0,2014-06-11=-0.001"
        raise argparse.ArgumentTypeError(f"{text!r} is not {forms}") from None


def _noise(text: str) -> str | list[str]:
    return text.split(",") if "," in text else text.replace("-", "_")


def _survey(text: str) -> list[str]:
    name, _, times = text.rpartition("=")
    if not name or times.count(",") not in (1, 2):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form TBILL6=3M,1Y")
    return [name, *times.split(",")]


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
    group.add_argument(
        "--model",
        choices=list(OWN_FLAGS),
        help="default: gaussian, or cir with a flag that needs it or its one factor",
    )
    group.add_argument(
        "--factors", type=int, metavar="K", help="with --model; default: 1, or 3 if gaussian"
    )
    group.add_argument(
        "--square-root-factors", type=int, metavar="L", help="of an affine model; default: 1"
    )
    group.add_argument("--separable", action="store_true", help="an affine model in closed form")
    group.add_argument("--correlated", action="store_true", help="let Vasicek factors correlate")
    group.add_argument("--nelson-siegel", action="store_true", help="gaussian speeds (0, k, k)")
    group.add_argument("--transition", choices=TRANSITIONS, default="exact")
    group.add_argument(
        "--noise",
        type=_noise,
        help="common (the default, but for a1-3), per-maturity, or a group for each, such as a,a,b",
    )
    group.add_argument(
        "--errors",
        type=lambda text: text.replace("-", "_"),
        choices=["auto", *ERRORS],
        default="auto",
        help="over time; by default the simplest that the data do not reject",
    )
    group.add_argument(
        "--volatility",
        choices=["auto", *VOLATILITIES],
        default="auto",
        help="of the errors and Gaussian shocks; chosen as --errors is",
    )
    group.add_argument("--tails", choices=TAILS, default="normal", help="of the errors")
    data = group.add_mutually_exclusive_group()
    data.add_argument(
        "--error-free", metavar="LIST", help="one maturity per factor with no error, such as 3M,10Y"
    )
    data.add_argument(
        "--short-rate", metavar="MATURITY", help="take this yield to be the short rate itself"
    )
    data.add_argument(
        "--observed",
        action="store_true",
        help="the one series read is the short rate, or the K series are the factors",
    )
    group.add_argument(
        "--conditional", action="store_true", help="take the first date's exact yields as given"
    )
    group.add_argument(
        "--shift", type=_shift, help="added to the short rate: a decimal such as -0.01, or free"
    )
    group.add_argument(
        "--lower-bound",
        type=_lower_bound,
        metavar="BOUND",
        help="under a Gaussian short rate: a decimal such as 0, free, or DATE=VALUE,DATE=VALUE",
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
    add = parser.add_argument_group("what further series and curves are").add_argument
    add("--real", metavar="NAME", help="the curve that holds real yields")
    add("--inflation", metavar="NAME", help="the series that is a price index")
    add("--liquidity", action="store_true", help="add a factor that moves only real yields")
    add("--macro", type=comma_separated, metavar="LIST", help="series that are gaussian states")
    add(
        "--survey",
        type=_survey,
        action="append",
        default=[],
        metavar="NAME=RATE,HORIZON[,SPAN]",
        help="a series of forecasts, as in TBILL6=3M,1Y or CPI10=inflation,0,10Y; may be repeated",
    )


def _prior(text: str) -> tuple[str, str, list[float]]:
    usage = f"{text!r} is not of the form kappa=Gamma(2,4)"
    if not (found := re.fullmatch(r"(\w+)=(\w+)(?:\((.*)\))?", text.replace(" ", ""))):
        raise argparse.ArgumentTypeError(usage)
    try:
        return found[1], found[2], [float(x) for x in comma_separated(found[3] or "")]
    except ValueError:
        raise argparse.ArgumentTypeError(usage) from None


def add_prior_option(parser: argparse.ArgumentParser) -> None:
    """Add `--prior`."""
    parser.add_argument(
        "--prior",
        type=_prior,
        action="append",
        default=[],
        metavar="NAME=LAW(NUMBERS)",
        help="a law of jt.priors, in decimals and years, as in 'kappa=Gamma(2,4)'; may be repeated",
    )
