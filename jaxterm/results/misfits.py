"""What a model's failed checks mean, in words: which bands are wrong, and what to try."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxterm._runtime.compiling import threaded_jit
from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame
from jaxterm.models import Model, Params
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.families.vasicek import Vasicek
from jaxterm.models.processes.rates import physical_step
from jaxterm.results.model_check import TESTS, some_draws
from jaxterm.shapes import Array, Elements, Line, Table
from jaxterm.special import small_matrix as sm

MISFIT = "The model has failed its check, so some of its bands have the wrong width."
# A rate that has come below the first is near a floor. Forecasts to these horizons may put no more
# than this weight under the lowest rate seen.
_LOW_RATE, _HORIZONS, _MOST_BELOW = 0.01, np.array([0.25, 1.0, 2.0, 5.0]), 0.2
_FLOORLESS = "Forecasts of the shortest yield"


def _next_steps(model: Model) -> tuple[tuple[str, str], ...]:
    """For each test, what to try if its statistic is too high, and if it is too low."""
    more, gaussian = "Another factor may help.", "Use jt.Gaussian (--model gaussian)."
    persistent = 'Use errors="persistent" (--errors).'
    moving = 'Use volatility="moving" (--volatility).'
    heavy = 'Use tails="student" (--tails).' if model.has_normal_errors else more
    shorter = "Fit a period in which volatility varied less (--start)."
    is_constant, fewer = model.volatility_law.is_constant, "Fewer factors may do."
    for_factors = gaussian if model.square_root_factors else moving if is_constant else shorter
    calmer = more if is_constant else 'Use volatility="constant" (--volatility).'
    return (
        (persistent if model.measurement.is_independent else more, fewer),
        (heavy, more if model.has_normal_errors else 'Use tails="normal" (--tails).'),
        (more, 'Check the yields for a typing error, or use noise="per_maturity" (--noise).'),
        (more, "Read the yields at a lower frequency (--frequency)."),
        (moving if is_constant else shorter, calmer),
        (for_factors, calmer),
    )


# For each test, what it has found, and the bands that this bears on.
_FINDINGS = (
    ("The errors' shocks have an autocorrelation of", "of the pricing parameters and the curve"),
    ("The errors' shocks have a kurtosis of", "that hold the middle half of the errors"),
    ("The shocks of neighbouring maturities have a correlation of", "of the fitted curve"),
    ("A factor's shocks have an autocorrelation of", "of premia, and of forecasts for many steps,"),
    (
        "The errors after wild dates exceed those after calm by a factor of",
        "of the curve in calm times",
    ),
    (
        "Shocks after wild dates exceed those after calm by a factor of",
        "of forecasts in calm times",
    ),
)


def misfits(model: Model, table: DataFrame) -> tuple[str, ...]:
    """For each failed test: what it found, which bands are how far off, and the next step."""
    found = []
    for test, (finding, bands), steps in zip(TESTS, _FINDINGS, _next_steps(model), strict=True):
        if test in table.index and (row := table.loc[test]).failed:
            fault, other = ("narrow", "wide") if row.width > 1 else ("wide", "narrow")
            otherwise = f", and too {other} in wild ones" if "volatility" in test else ""
            found.append(
                f"{finding} {row.realised:.2f}, where the model expects {row.replicated:z.2f}. So "
                f"bands {bands} are about {max(row.width, 1 / row.width):.1f} times too {fault}"
                f"{otherwise}. {steps[int(row.realised < row.replicated)]}"
            )
    return tuple(found)


@threaded_jit
def _chances_below(model: Any, params: Params, level: Table, maturity: Line, lowest: float) -> Line:
    def one(params: Params, level: Line, years: Elements) -> Elements:
        now, step = model.loadings(params, maturity), physical_step(model, params, years)
        sd = jnp.sqrt(now.slope @ sm.dense(step.base_covariance) @ now.slope.T)
        return jax.scipy.special.ndtr((lowest - now.after(step).at(level[:, None])) / sd)[0, 0]

    return jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))(params, level, _HORIZONS).mean(0)


def unbounded_forecasts(
    model: Model, params: Params, panel: Panel, states: Float[Array, "chains draws dates factors"]
) -> tuple[str, ...]:
    """A sentence, if a plain Gaussian model's forecasts put much weight below any rate seen."""
    lowest = float(np.nanmin(panel.yields))
    is_plain = model.has_normal_steps and model.is_linear and model.observable.is_zero_yield
    if not (isinstance(model, Gaussian | Vasicek) and is_plain) or lowest > _LOW_RATE:
        return ()
    params, level = some_draws(params, states[:, :, -1])
    chances = np.asarray(_chances_below(model, params, level, panel.maturities[:1], lowest))
    if not chances.max() > _MOST_BELOW:
        return ()
    return (
        f"{_FLOORLESS} in {_HORIZONS[chances.argmax()]:g} years put {chances.max():.0%} of their "
        f"weight below {lowest:.2%}, the lowest rate seen. If rates have a floor, use "
        'lower_bound="free" or a number (--lower-bound).',
    )


def headline(sentences: tuple[str, ...]) -> str:
    """What a fit's `misfits` amount to."""
    return "The model may need a lower bound." if sentences[0].startswith(_FLOORLESS) else MISFIT


def with_misfits(text: str, sentences: tuple[str, ...]) -> str:
    """The description of a fit, after any `misfits`."""
    return " ".join([headline(sentences), *sentences, text]) if sentences else text
