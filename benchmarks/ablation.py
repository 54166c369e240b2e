"""The default sampler without each of its maps and moves, on panels that none was tuned on.

A part earns its place if it doubles the effective draws a second on some panel, so its panels are
tried only until one shows that. The smoother's map is what the other maps fall back on. Arguments
choose parts.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, real_file, real_panel, simplest
from jaxterm.inference.progress import COMPILING
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.maps.smoother import SmootherMap

MOST_SECONDS, YEARS = 40, [1, 2, 3, 5, 7, 10]
PANELS = {
    "Germany": ("germany_zero_monthly.csv", {"start": "1980", "end": "2004", "quote": "zero"}),
    "Japan": ("japan_cmt_monthly.csv", {"start": "1990", "end": "2014", "quote": "par"}),
    "Euro": ("euro_ecb_aaa_zero_monthly.csv", {"quote": "zero"}),
    "US": ("us_gsw_zero_monthly.csv", {"start": "1972", "end": "2022", "quote": "zero"}),
    "US daily": ("us_cmt_daily.csv", {"start": "2020", "end": "2022", "quote": "par"}),
}
MODELS = {
    "CIR(2)": jt.CIR(2),
    "CIR(3)": jt.CIR(3),
    "CIR(2), persistent": jt.CIR(2, errors="persistent"),
    "Gaussian(3)": jt.Gaussian(3),
    "Gaussian(3), moving": jt.Gaussian(3, errors="persistent", volatility="moving"),
    "A1(2)": jt.Affine(1, 2, separable=True),
}


def with_hidden_factor() -> jt.Panel:
    """No real panel that was tried has a square-root factor that a Gaussian one hides."""
    model = MODELS["A1(2)"]
    speeds, levels = {"kappa": 1.0, "kappa_q": [0.5, 0.6]}, {"theta": 0.005, "theta_q": 0.01}
    params = model.params(**speeds, **levels, sigma=[0.05, 0.005], shift=0.02, noise=1e-3)
    return jt.simulate(model, params, YEARS, 400, 1 / 52, key=0).panel


def with_design(**changes: Any) -> Any:
    """A patch under which every fit has these changes to the design that suits it."""
    suited = Blueprint.suited

    def changed(*arguments: Any) -> dict:
        return {design._replace(**changes): fits for design, fits in suited(*arguments).items()}

    return mock.patch.object(Blueprint, "suited", changed)


def with_smoother_map() -> Any:
    return with_design(factor_map=SmootherMap, doublings=None, single_site=False)


# For each part, the patch that removes it, and the models and panels on which it comes into play.
PARTS: dict[str, tuple[Callable[[], Any], list[tuple[str, str]]]] = {
    "frozen map": (with_smoother_map, [("CIR(3)", "Japan"), ("CIR(2)", "Germany")]),
    "volatility map": (with_smoother_map, [("CIR(2), persistent", "Germany")]),
    "bridge map": (with_smoother_map, [("A1(2)", "simulated")]),
    "fitted map and its bend": (
        functools.partial(with_design, bend=False),
        [("Gaussian(3)", "Euro"), ("Gaussian(3), moving", "US")],
    ),
    "single-site steps": (
        functools.partial(with_design, single_site=False),
        [("CIR(2)", "US daily")],
    ),
    "independence steps": (
        functools.partial(with_design, independence=False),
        [("CIR(2), persistent", "Germany")],
    ),
}


def measure(model: str, country: str, without: str | None) -> float:
    """The smallest effective sample size over the seconds of the whole fit, less compiling."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    file, options = PANELS.get(country, (None, {}))
    panel = real_panel(file, maturities=YEARS, **options) if file else with_hidden_factor()
    if without:
        PARTS[without][0]().start()
    began = time.perf_counter() - COMPILING.seconds
    fit = jt.sample(simplest(MODELS[model]), panel, key=0, progress=False, max_seconds=MOST_SECONDS)
    seconds = time.perf_counter() - COMPILING.seconds - began
    size = fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None)
    print(
        f"{model} on {country}, {f'no {without}' if without else 'whole'}: an ESS of {size:.0f} in "
        f"{seconds:.1f} s, {'converged' if fit.converged else 'not converged'}.",
        flush=True,
    )
    return size / seconds


def main() -> None:
    real_file()
    report = Report("Effective draws a second, over those without one part of the sampler")
    rate = functools.cache(functools.partial(in_new_process, measure))
    for part in sys.argv[1:] or PARTS:
        gains = []
        for case in PARTS[part][1]:
            gains.append(rate(*case, None) / rate(*case, part))
            if gains[-1] >= 2:
                break
        report.at_least(f"The largest gain from the {part}", max(gains), 2)
    report.finish()


if __name__ == "__main__":
    main()
