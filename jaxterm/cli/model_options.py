"""The model and the prior that the command line describes."""

import argparse
import inspect
from typing import Any

import numpy as np

from jaxterm.checks import require_choice
from jaxterm.cli.flags.model import OWN_FLAGS
from jaxterm.data.dates import maturity_label
from jaxterm.data.panel import Panel
from jaxterm.data.reading.maturities import requested_maturity
from jaxterm.errors import InputError
from jaxterm.mcmc.papers import PAPERS
from jaxterm.models import Model, priors
from jaxterm.models.families.affine import Affine
from jaxterm.models.families.cir import CIR
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.families.observed import Observed
from jaxterm.models.families.vasicek import Vasicek
from jaxterm.models.observables.series import Survey

# Without --model, these mean one-factor CIR: they are its own, or rest on its factor or names.
_FLAGS_FOR_CIR = ("shift", "drift_q", "feller", "short_rate", "observed", "error_free", "fix")
_USUAL_FACTORS = 3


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
    flags = {name: getattr(arguments, name) for names in OWN_FLAGS.values() for name in names}
    options = {name: x for name, x in flags.items() if x is not None and x is not False}
    if wrong := options.keys() - set(OWN_FLAGS[family]):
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


def build_prior(arguments: argparse.Namespace) -> dict[str, priors.Distribution]:
    """The laws that `--prior` gives, by parameter."""
    laws = {
        name: law
        for name in priors.__all__
        if inspect.isclass(law := getattr(priors, name))
        and issubclass(law, priors.Distribution)
        and law is not priors.Distribution
    }
    prior = {}
    for name, kind, numbers in arguments.prior:
        if name in prior:
            raise InputError(f"--prior is given twice for {name}; keep one.")
        law = laws[require_choice(kind, f"The law of --prior {name}", laws)]
        signature = inspect.signature(law)
        try:
            signature.bind(*numbers)
        except TypeError:
            form = f"{name}={kind}({','.join(signature.parameters)})"
            raise InputError(f"Give --prior as {form}, with a number for each.") from None
        prior[name] = law(*numbers)
    return prior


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
