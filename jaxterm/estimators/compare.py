"""`jt.compare`."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxterm.checks import FileName, as_floats, require_count
from jaxterm.deferred import DataFrame, pd, stats
from jaxterm.errors import InputError
from jaxterm.estimators.evidence import Evidence, evidence, proper_target, require_usable
from jaxterm.estimators.fit import Fit
from jaxterm.keys import as_key
from jaxterm.mcmc.autocorrelation import newey_west_variance
from jaxterm.results.display import Printable, laws_text, printed_whole
from jaxterm.results.report.of_comparison import comparison_report
from jaxterm.shapes import Elements, Seed

# Kass and Raftery (1995), on twice the log Bayes factor.
_READINGS = ((2, "not worth more than a bare mention"), (6, "positive"), (10, "strong"))
_SENSITIVITY_SE = 0.1


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """Models compared on the same yields.

    Attributes:
        table: a row for each model, best first: its log evidence, its log Bayes factor against the
            best, each with a standard error, its probability, and how strong the evidence against
            it is.
        fit: by model and maturity, the mean residual with its Newey-West error, and the RMSE.
        diebold_mariano: by pair of models and maturity, the test of equal squared residuals. A
            positive statistic favours the second model.
        sensitivity: by model, the log evidence and log Bayes factor under wider priors.
    """

    table: DataFrame
    fit: DataFrame
    diebold_mariano: DataFrame
    sensitivity: DataFrame
    evidence: dict[str, Evidence]
    fits: dict[str, Fit]
    problems: tuple[str, ...]

    @property
    def best(self) -> str:
        """The name of the most probable model."""
        return str(self.table.index[0])

    def summary(self) -> DataFrame:
        """A copy of `table`."""
        return printed_whole(self.table.copy())

    def report(self, path: FileName) -> None:
        """Write one self-contained HTML page."""
        tables = {
            "Prior sensitivity": self.sensitivity,
            "Fit to the yields": self.fit,
            "Diebold-Mariano tests": self.diebold_mariano,
        }
        shown = {title: table for title, table in tables.items() if len(table)}
        comparison_report(
            path, self.table, self.fits, shown, problems=self.problems, notes=self.notes
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence, if the fits have different laws for their errors or their volatility."""
        laws = {name: laws_text(fit.model) for name, fit in self.fits.items()}
        if len(set(laws.values())) == 1:
            return ()
        listed = "; ".join(f"{name} has {text}" for name, text in laws.items())
        return (
            f"The fits differ in more than their factors: {listed}. The Bayes factors weigh that "
            "too. To compare the factors alone, give all the same errors= and volatility=.",
        )

    def _account(self) -> tuple[str, DataFrame, tuple[str, ...]]:
        headline = f"Comparison of {len(self.table)} models, best first"
        return headline, self.table, (*self.notes, *self.problems)


def _check_same_data(fits: Mapping[str, Fit]) -> None:
    def seen(fit: Fit) -> dict[str, Elements]:
        panel = fit.panel
        used = [panel.series[name] for name in sorted(fit.model.series_in(panel))]
        parts = {"yields": panel.yields, "maturities": panel.maturities, "time steps": panel.dt}
        return parts | {"further series and curves": np.array(used)}

    (first_name, first), *others = fits.items()
    for (name, fit), part in itertools.product(others, seen(first)):
        a, b = np.asarray(seen(first)[part]), np.asarray(seen(fit)[part])
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(
                f"{first_name!r} and {name!r} were fitted to different data: their {part} differ. "
                "A Bayes factor needs the same panel; fit both to one."
            )
        if fit.model.first_date_given != first.model.first_date_given:
            raise InputError(
                f"One of {first_name!r} and {name!r} takes the first date as given, so they see "
                "different data. Use the same conditional= for both."
            )


def _model_table(
    results: Mapping[str, Evidence], log_odds: Float[np.ndarray, " models"]
) -> DataFrame:
    values, errors = np.array([(e.log_value, e.se) for e in results.values()]).T
    best = np.argmax(values + log_odds)
    factors, is_best = values - values[best], np.arange(len(values)) == best
    readings = [
        next((words for limit, words in _READINGS if -2 * factor < limit), "very strong")
        for factor in factors
    ]
    columns = {
        "log_evidence": values,
        "se": errors,
        "log_bayes_factor": factors,
        "log_bayes_factor_se": np.where(is_best, 0.0, np.hypot(errors, errors[best])),
        "probability": softmax(values + log_odds),
        "evidence_against": np.where(factors >= 0, "none", readings),
    }
    table = pd.DataFrame(columns, index=pd.Index(list(results), name="model"))
    return table.iloc[np.argsort(-(values + log_odds), kind="stable")]


def _fit_tables(fits: Mapping[str, Fit], lags: int) -> tuple[DataFrame, DataFrame]:
    """Tests on the posterior mean residuals, with those of Diebold and Mariano (1995)."""
    residuals = {name: np.asarray(fit.residuals().mean) for name, fit in fits.items()}
    maturities = np.asarray(next(iter(fits.values())).panel.maturities)
    used = np.all([(~np.isnan(errors)).any(0) for errors in residuals.values()], axis=0)
    residuals = {name: errors[:, used] for name, errors in residuals.items()}
    index = pd.Index(maturities[used], name="maturity")

    accuracy, tests = {}, {}
    for name, errors in residuals.items():
        bias, se = np.nanmean(errors, axis=0), np.sqrt(newey_west_variance(errors, lags))
        rmse = np.sqrt(np.nanmean(errors**2, axis=0))
        accuracy[name] = pd.DataFrame({"bias": bias, "bias_se": se, "rmse": rmse}, index)
    for first, second in itertools.combinations(residuals, 2):
        losses = residuals[first] ** 2 - residuals[second] ** 2
        gap, se = np.nanmean(losses, axis=0), np.sqrt(newey_west_variance(losses, lags))
        statistic = gap / np.where(se > 0, se, np.nan)
        columns = {"statistic": statistic, "p_value": 2 * stats.norm.sf(np.abs(statistic))}
        tests[first, second] = pd.DataFrame(columns, index)
    return pd.concat(accuracy, names=["model"]), pd.concat(tests, names=["first", "second"])


def compare(
    fits: Mapping[str, Fit],
    *,
    key: Seed = 0,
    model_prior: Mapping[str, float] | None = None,
    prior_variances: Sequence[float] = (10.0,),
    lags: int = 20,
    **options: Any,
) -> Comparison:
    """Compare converged fits to one panel by their evidence and by their residuals.

    Args:
        fits: by name.
        model_prior: each model's prior weight; equal by default.
        prior_variances: factors by which to multiply every prior's variance, to see how much the
            Bayes factors owe to it.
        lags: of the Newey-West errors.
        options: those of `jt.evidence`.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('fits must name two or more fits, as in {"cir": fit, "vasicek": other}.')
    for name, fit in fits.items():
        require_usable(fit, f"The fit {name!r}")
        proper_target(fit)
    _check_same_data(fits)
    key, lags = as_key(key), require_count(lags, "lags", 0)
    weights = dict.fromkeys(fits, 1.0) if model_prior is None else model_prior
    if set(weights) != set(fits) or not all(0 < weights[name] < math.inf for name in fits):
        raise InputError(f"model_prior must give a positive weight to each of {list(fits)}.")
    log_odds = np.log([weights[name] for name in fits])
    variances = as_floats(prior_variances, "prior_variances").ravel().tolist()
    if not all(0 < variance < math.inf for variance in variances):
        raise InputError(f"prior_variances is {variances}; give positive factors, or () for none.")

    problems: list[str] = []

    def weigh(number: int, case: str = "", **changes: Any) -> dict[str, Evidence]:
        keys = dict(
            zip(fits, jax.random.split(jax.random.fold_in(key, number), len(fits)), strict=True)
        )
        found = {name: evidence(fits[name], key=keys[name], **options | changes) for name in fits}
        problems.extend(f"{name}{case}: {text}" for name in fits for text in found[name].problems)
        return found

    results, tables = weigh(0), {}
    for number, variance in enumerate(variances, 1):
        case = f", with {variance:g} times the prior variance"
        wider = weigh(
            number, case, method="importance", se=_SENSITIVITY_SE, prior_variance=variance
        )
        tables[variance] = _model_table(wider, log_odds)
    sensitivity = pd.concat(tables, names=["prior_variance"]) if tables else pd.DataFrame()
    return Comparison(
        _model_table(results, log_odds),
        *_fit_tables(fits, lags),
        sensitivity=sensitivity,
        evidence=results,
        fits=dict(fits),
        problems=tuple(problems),
    )
