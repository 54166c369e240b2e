"""Whether default settings are right: coverage on simulated yields, and forecasts of real ones."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxterm as jt
from experiments.harness import DATA, Experiment, main
from jaxterm.studies import Design, Function, Sampler


class Sizes(NamedTuple):
    replications: int
    months: int
    factors: int
    keys: int  # of the German posterior
    demo_estimates: int  # panels like the demo's that are fitted by QML
    demo_posteriors: int  # and by the sampler
    demo_draws: int  # more for the sampler, whose truths are draws from the demo's posterior


FULL, QUICK = Sizes(200, 180, 3, 3, 60, 20, 30), Sizes(2, 36, 1, 1, 1, 1, 1)
YEARS = [1, 2, 3, 5, 7, 10]
VALUES = {"kappa": 0.3, "theta": 0.05, "sigma": 0.01, "kappa_q": 0.15, "noise": 1e-3}
QUANTITIES = ["kappa_q[0]", "drift_q[0]", "sigma[0]", "forward"]
CURVES = {
    "Germany": ("germany_zero_monthly.csv", {}),
    "US": ("us_gsw_zero_monthly.csv", {"start": "1972", "end": "2022"}),
}


class Tenfold(jt.Measurement):
    """Errors that swell and shrink tenfold, every five years."""

    def multiplier(self, params: jt.Params, panel: jt.Panel) -> Any:
        return 10 ** (np.sin(np.arange(len(panel.yields)) * np.pi / 30) / 2)


def forwards(model: Any, params: jt.Params, states: Any) -> Any:
    """Each date's five-year rate in five years."""
    five, ten = model.yields(params, states, [5.0, 10.0]).T
    return 2 * ten - five


def forward(model: Any, params: jt.Params, states: Any) -> dict[str, Any]:
    """The last date's."""
    return {"forward": forwards(model, params, states)[-1]}


def qml_covers(model: Any, key: Any, panel: jt.Panel, truth: Any) -> dict[str, Any]:
    """Whether each interval of a default estimate holds the truth, and what it chose."""
    estimate = jt.qml(jt.Vasicek(), panel, key=key, starts=2)
    found = {
        f"{name} covered": np.abs(estimate.params.values[name] - truth.params.values[name])[0]
        < 1.96 * estimate.se.values[name][0]
        for name in ("kappa_q", "drift_q", "sigma")
    }
    (low, high), true = estimate.forward_rates([5], tenor=5).band(), forwards(model, *truth)
    is_covered = (low[:, 0] < true) & (true < high[:, 0])
    found["forward covered"], found["on all dates"] = is_covered[-1], is_covered.mean()
    found["chose persistent"] = estimate.model.measurement.errors == "persistent"
    found["chose moving"] = "noise_weight" in estimate.params.values
    return {name: np.float64(x) for name, x in found.items()}


def coverage(run: Experiment) -> None:
    plain, uneven = jt.Vasicek(), jt.Vasicek(measurement=Tenfold("common"))
    truths = {
        "independent": (plain, plain.params(**VALUES)),
        "persistence 0.3": (plain, plain.params(**VALUES, persistence=0.3)),
        "persistence 0.9": (plain, plain.params(**VALUES, persistence=0.9)),
        "tenfold": (uneven, uneven.params(**VALUES)),
    }
    designs = {name: Design(*x, YEARS, run.sizes.months, 1 / 12) for name, x in truths.items()}
    count = run.sizes.replications
    result = run.study(
        "posterior", designs, Sampler(plain, starts=2, statistics=forward), count, 50
    )
    table = result.summary(statuses=result.runs.status.unique()).coverage.unstack()[QUANTITIES]
    run.show("posterior", "Coverage of the default posterior's 95% intervals", table)
    result = run.study("qml", designs, Function(functools.partial(qml_covers, plain)), count, 50)
    run.show("qml", "Coverage of default QML's", result.summary()["mean"].unstack())


def real_curve(run: Experiment, name: str) -> jt.Panel:
    if not run.quick:
        return run.read(CURVES[name][0], maturities=YEARS, quote="zero", **CURVES[name][1])
    months = pd.date_range(end="2001-06-30", periods=run.sizes.months, freq="ME")
    truth = jt.Vasicek().params(**VALUES)
    return jt.simulate(jt.Vasicek(), truth, YEARS, len(months), 1 / 12, dates=months).panel


def germany(run: Experiment) -> None:
    panel, months = real_curve(run, "Germany"), np.arange(1, 25) / 12
    bills = (
        panel if run.quick else run.read(CURVES["Germany"][0], maturities=[0.5, 1], quote="zero")
    )

    def one(key: int) -> dict[str, Any]:
        fit = jt.sample(jt.Gaussian(run.sizes.factors), panel, key=key)
        short = fit.expected_short_rate([0]).mean[:, 0]
        found = {"converged": fit.converged, "passes its check": not fit.misfits}
        found["short rate's gap, bp"] = 1e4 * np.sqrt(np.nanmean((short - bills.yields[:, 0]) ** 2))
        found["lowest short rate, %"] = 100 * short.min()
        # The same paths meet the expected policy path and the higher one.
        expected = fit.expected_short_rate(months).at(-1).mean[0]
        paths = (jt.Condition("short_rate", months, expected + x) for x in (0.0, 0.01))
        base, raised = (fit.forecast([0.5, 1, 2], [1], noise=False, given=x).mean for x in paths)
        lifts = zip(("6M", "1Y", "2Y"), 1e4 * (raised - base)[:, 0], strict=True)
        return found | {f"1Y yield's lift after {when}, bp": x for when, x in lifts}

    table = run.table("germany", lambda: pd.DataFrame(map(one, range(run.sizes.keys))))
    run.show("germany", "The default posterior on German yields, by key", table)


def rival_scores(panel: jt.Panel) -> tuple[np.ndarray, np.ndarray]:
    """For a random walk with Student's steps: each origin's log score for a month, and variance."""
    changes = pd.DataFrame(np.diff(panel.yields, axis=0, prepend=np.nan))
    variance = (changes**2).ewm(alpha=0.15, adjust=False).mean().to_numpy()
    return stats.t.logpdf(changes.shift(-1), 6, scale=0.88 * np.sqrt(variance)), variance


def out_of_sample(run: Experiment) -> None:
    rows, model = {}, jt.Gaussian(run.sizes.factors)
    for name in CURVES:
        panel = real_curve(run, name)
        span = {
            "start": "2000-12",
            "end": "2021-11",
            "horizons": ["1M"] if run.quick else ["1M", "1Y"],
        }
        options: dict[str, Any] = span | {"method": "qml", "refit": 12, "starts": 2}
        test = jt.backtest(model, panel, out=run.folder / name, **options)
        print(name, *test.problems)
        score, variance = rival_scores(panel)
        table = test.forecasts.dropna(subset="observed")
        place = (
            np.searchsorted(np.asarray(panel.dates), table.origin),
            np.searchsorted(YEARS, table.maturity),
        )
        table = table.assign(rival=score[place], variance=variance[place])
        table["third"] = table.groupby(["horizon", "maturity"]).variance.rank(pct=True)
        for horizon, part in table.groupby("horizon"):
            kinds = {
                "all": part,
                "calm": part[part.third <= 1 / 3],
                "wild": part[part.third > 2 / 3],
            }
            for kind, some in kinds.items():
                gap = (some.log_score - some.rival).mean() if horizon < 0.1 else np.nan
                rows[name, round(12 * horizon), kind] = {
                    "log score less the rival's": gap,
                    "90% bands hold": some.pit.between(0.05, 0.95).mean(),
                    "50% bands hold": some.pit.between(0.25, 0.75).mean(),
                }
        if name == "US" and not run.quick:
            acm = jt.add_series(panel, DATA / "published" / "acm.csv", "tp_10Y").series["tp_10Y"]
            premia = test.term_premia[test.term_premia.maturity == 10]
            gaps = premia[["mean", "hindsight"]].sub(
                acm[np.searchsorted(np.asarray(panel.dates), premia.origin)], axis=0
            )
            run.show(
                "acm", "RMS gap to ACM's premium, bp", 1e4 * (gaps**2).mean().to_frame() ** 0.5
            )
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["curve", "months", "dates"])
    run.show("out_of_sample", "Forecasts over 2001-2021, from yearly estimates", table)


class LikeTheDemos(jt.Measurement):
    """Persistent errors with the heavy tails and the correlation that the demo's still have."""

    def parameters(self, maturities: int) -> tuple[Any, ...]:
        own = jt.Parameter("persistence", (), jt.priors.Uniform(0, 1), 0.0, 1.0)
        return (*super().parameters(maturities), own)

    def autocorrelation(self, params: jt.Params, years: Any) -> Any:
        return params.persistence ** (12 * years)

    def shock_logpdf(self, params: jt.Params, shocks: Any) -> Any:
        raise NotImplementedError("These errors are only drawn.")

    def draw_shocks(self, key: Any, params: jt.Params, shape: tuple[int, ...]) -> Any:
        """Student's shocks with 4 degrees of freedom, of which neighbours correlate by 0.5."""
        draws = jax.random.t(key, 4.0, (shape[0] + 1, *shape[1:]))
        return jnp.add(draws[1:], draws[:-1]) / 2


def like_the_demo(run: Experiment) -> None:
    panel = real_curve(run, "US") if run.quick else jt.datasets.irates(start="1964-01-01")
    model, dates = jt.Gaussian(run.sizes.factors), len(panel.yields)
    stated = jt.Gaussian(run.sizes.factors, errors="persistent", volatility="moving")
    source = jt.Gaussian(run.sizes.factors, measurement=LikeTheDemos("common"), volatility="moving")
    sample = functools.partial(jt.sample, starts=2, draws=250, thin=1)
    estimate = functools.cache(lambda: jt.qml(stated, panel, starts=4).params)
    posterior = functools.cache(lambda: sample(stated, panel).params)

    def covers(estimator: Any, truth_of: Any, key: int) -> dict[str, Any]:
        truth = truth_of(key)
        drawn = jt.simulate(source, truth, panel.maturities, dates + 12, 1 / 12, key=key)
        yields = np.asarray(drawn.panel.yields)
        fit = estimator(model, jt.Panel(yields[:dates], panel.maturities, 1 / 12, units="decimal"))
        results = {
            "10Y premium": (
                fit.term_premium([10]),
                source.term_premium(truth, drawn.states[:dates], [10]),
            ),
            "forecast, 1M": (fit.forecast("1M"), yields[dates]),
            "forecast, 1Y": (fit.forecast("1Y"), yields[-1]),
        }
        bands = {name: (*result.band(), true) for name, (result, true) in results.items()}
        return {
            name: float(np.mean((low < x) & (x < high))) for name, (low, high, x) in bands.items()
        }

    def the_estimate(key: int) -> jt.Params:
        return estimate()

    def a_draw(key: int) -> jt.Params:
        return jax.tree.map(lambda x: x[key % 4, 5 * key], posterior())

    cases = {
        "qml": (functools.partial(jt.qml, starts=2), the_estimate, run.sizes.demo_estimates),
        "posterior": (sample, the_estimate, run.sizes.demo_posteriors),
        "posterior_of_draws": (sample, a_draw, run.sizes.demo_draws),
    }
    for name, (estimator, truth_of, count) in cases.items():
        one = functools.partial(covers, estimator, truth_of)
        shares = pd.concat(
            run.table(f"demo_{name}_{key}", lambda f=one, k=key: pd.DataFrame([f(k)]))  # type: ignore[misc]
            for key in range(count)
        )
        title = f"Coverage of 95% bands on {count} panels like the demo's: {name}"
        run.show(f"demo_{name}", title, shares.agg(["mean", "sem"]))


if __name__ == "__main__":
    main("defaults", __doc__, [coverage, germany, out_of_sample, like_the_demo], FULL, QUICK)
