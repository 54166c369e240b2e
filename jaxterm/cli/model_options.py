"""The arguments that describe a model."""

import argparse
from typing import Any

import numpy as np

from jaxterm.checks import require_choice
from jaxterm.cli.data_options import comma_separated
from jaxterm.data.dates import maturity_label
from jaxterm.data.panel import Panel
from jaxterm.data.reading.maturities import requested_maturity
from jaxterm.errors import InputError
from jaxterm.mcmc.papers import PAPERS
from jaxterm.models import Model
from jaxterm.models.errors.laws import ERRORS, TAILS
from jaxterm.models.families.affine import Affine
from jaxterm.models.families.cir import CIR
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.families.observed import Observed
from jaxterm.models.families.vasicek import Vasicek
from jaxterm.models.observables.series import Survey
from jaxterm.models.processes.process import TRANSITIONS
from jaxterm.models.volatility.moving import VOLATILITIES

_INDEXATION = ("real", "inflation", "liquidity")
# The flags that only some models take.
_OWN_FLAGS = {
    "cir": ("factors", "shift", "drift_q", "feller"),
    "vasicek": ("factors", "correlated", "lower_bound"),
    "gaussian": ("factors", "nelson_siegel", "macro", "lower_bound", *_INDEXATION),
    "affine": ("factors", "square_root_factors", "separable"),
    "a1-3": (),
}
# Without --model, these mean one-factor CIR: they are its own, or rest on its factor or names.
_FLAGS_FOR_CIR = ("shift", "drift_q", "feller", "short_rate", "observed", "error_free", "fix")
_USUAL_FACTORS = 3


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
        choices=list(_OWN_FLAGS),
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


def _family(arguments: argparse.Namespace) -> str:
    """The value of --model, or the one that the other flags imply."""
    if arguments.model:
        return str(arguments.model)
    if arguments.factors is not None:
        raise InputError("--factors needs --model, as in --model cir or --model gaussian.")
    given = (getattr(arguments, name) for name in _FLAGS_FOR_CIR)
    is_cir = any(x is not None and x is not False and x != [] for x in given)
    return "cir" if is_cir or arguments.method in PAPERS else "gaussian"


def build_model(arguments: argparse.Namespace, panel: Panel) -> tuple[Model, Panel]:
    """The model that the parsed arguments describe, and its yields as that model reads them."""
    family = _family(arguments)
    flags = {name: getattr(arguments, name) for names in _OWN_FLAGS.values() for name in names}
    options = {name: x for name, x in flags.items() if x is not None and x is not False}
    if wrong := options.keys() - set(_OWN_FLAGS[family]):
        name = min(wrong)
        raise InputError(f"--{name.replace('_', '-')} does not apply to --model {family}; drop it.")
    if arguments.conditional and family == "gaussian" and arguments.error_free:
        options["conditional"] = True
    elif arguments.conditional and not arguments.observed:
        raise InputError(
            "--conditional applies only with --observed, or to --model gaussian with --error-free."
        )
    if arguments.observed and arguments.noise:
        raise InputError("--observed series have no noise; drop --noise.")
    noise = arguments.noise or ("per_maturity" if family == "a1-3" else "common")
    if arguments.short_rate:
        if _column(panel, arguments.short_rate):
            raise InputError(
                f"--short-rate {arguments.short_rate} must be the shortest maturity; leave the "
                "shorter ones out with --maturities."
            )
        noise, maturities = _without_error(noise, panel, [0]), np.r_[0.0, panel.maturities[1:]]
        panel = panel._with(maturities=maturities)
    elif arguments.error_free:
        columns = [_column(panel, label) for label in arguments.error_free.split(",")]
        noise = _without_error(noise, panel, columns)

    options |= {"noise": noise, "transition": arguments.transition, "fixed": dict(arguments.fix)}
    options |= {"errors": arguments.errors, "tails": arguments.tails}
    options["volatility"] = arguments.volatility
    if not arguments.model and family == "gaussian" and not arguments.nelson_siegel:
        options["factors"] = min(_USUAL_FACTORS, len(panel.maturities))
    options["surveys"] = [Survey(*survey) for survey in arguments.survey]
    if family == "affine":
        options |= {"l": options.pop("square_root_factors", 1), "m": options.pop("factors", 1)}
    builders: dict[str, Any] = {
        "cir": CIR,
        "vasicek": Vasicek,
        "gaussian": Gaussian,
        "affine": Affine,
        "a1-3": Affine.a1_3,
    }
    model = builders[family](**options)
    if arguments.observed or (arguments.short_rate and len(panel.maturities) == 1):
        model = Observed(model, conditional=arguments.conditional)
    unused = {name for name, _ in arguments.curve} - model.curves.keys()
    if unused:
        raise InputError(f"Say what the curve {min(unused)!r} is, as in --real {min(unused)}.")
    if arguments.series and len(model.equations) == 1 + len(model.curves):
        raise InputError("Say what the --series are, with --survey, --macro or --inflation.")
    return model, panel


def _column(panel: Panel, label: str) -> int:
    gaps = np.abs(np.asarray(panel.maturities) - requested_maturity(label))
    if gaps.min() > 1e-3:
        listed = ", ".join(maturity_label(float(years)) for years in panel.maturities)
        raise InputError(f"There is no {label} yield; the maturities read are {listed}.")
    return int(gaps.argmin())


def _without_error(noise: Any, panel: Panel, columns: list[int]) -> list[Any]:
    """A group for each maturity, with None in these columns."""
    count = len(panel.maturities)
    if isinstance(noise, str):
        require_choice(noise, "--noise", ("common", "per_maturity"))
        noise = [0] * count if noise == "common" else range(count)
    return [None if column in columns else group for column, group in enumerate(noise)]
