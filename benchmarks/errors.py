"""What other errors and moving volatility cost, on panels simulated with each kind."""

import warnings
from typing import Any

import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, ess_per_second, real_panel, simplest

VALUES = {"kappa": 0.3, "theta": 0.05, "sigma": 0.06, "kappa_q": 0.15, "noise": 1e-3}
# The options, their parameters, and the share of the rate with independent errors to keep.
KINDS = {
    "persistent": ({"errors": "persistent"}, {"persistence": 0.9}, 0.5),
    "both": (
        {"errors": "persistent", "tails": "student"},
        {"persistence": 0.9, "degrees": 5},
        0.25,
    ),
}


def simulated(options: dict, extra: dict, dates: int = 240, maturities: int = 8) -> tuple:
    model, years = simplest(jt.CIR(**options)), np.geomspace(0.25, 10, maturities)
    drawn = jt.simulate(model, model.params(**VALUES, **extra), years, dates, 1 / 12, key=0)
    return model, drawn.panel


def second_fit(options: dict, extra: dict, **sizes: int) -> jt.Fit:
    model, panel = simulated(options, extra, **sizes)
    return [jt.sample(model, panel, key=key) for key in (0, 1)][1]


def seconds_per_gradient(fit: jt.Fit) -> float:
    seconds = sum(time for stage, time in fit.seconds.items() if stage.startswith("Sampling"))
    return seconds / fit.stats["gradients"].sum() / fit.thin


def tail_rate(fit: jt.Fit) -> float:
    table = fit.summary()
    return ess_per_second(fit) * table.ess_tail.min() / table.ess_bulk.min()


def ratio_of_rates(first: tuple[Any, jt.Panel], second: tuple[Any, jt.Panel], keys: int) -> float:
    """Two models' mean ESS a second, once compiled. They take turns, to meet the same machine."""
    rates = [
        [ess_per_second(jt.sample(*case, key=key)) for case in (first, second)]
        for key in range(keys + 1)
    ]
    print(f"ESS a second, by key: {np.round(rates[1:]).tolist()}")
    return np.divide(*np.mean(rates[1:], axis=0))


def moving_over_persistent() -> dict[str, float]:
    """The ESS a second with moving volatility over that without."""
    options, extra, _ = KINDS["persistent"]
    weights = {"noise_weight": 0.8, "volatility_decay": 0.75}
    cir = simulated(options | {"volatility": "moving"}, extra | weights), simulated(options, extra)
    panel = real_panel("germany_zero_monthly.csv", maturities=[1, 2, 3, 5, 7, 10], quote="zero")
    german = [(jt.Gaussian(**options, volatility=law), panel) for law in ("moving", "constant")]
    return {
        "one-factor CIR": ratio_of_rates(*cir, keys=4),
        "three Gaussian factors on German yields": ratio_of_rates(german[0], german[1], keys=2),
    }


def main() -> None:
    warnings.simplefilter("ignore", jt.IdentificationWarning)
    report, plain = Report("One-factor CIR with other errors"), second_fit({}, {})
    for name, (options, extra, share) in KINDS.items():
        fit = second_fit(options, extra)
        title = f"{name}, ESS per second over the {ess_per_second(plain):.0f} of independent errors"
        report.at_least(title, ess_per_second(fit) / ess_per_second(plain), share)
        print(
            f"The same in the tails: {tail_rate(fit) / tail_rate(plain):.2f}. A gradient's time "
            f"over theirs: {seconds_per_gradient(fit) / seconds_per_gradient(plain):.2f}"
        )
    for axis, size in {"dates": 2400, "maturities": 80}.items():
        cost = seconds_per_gradient(second_fit(options, extra, **{axis: size}))
        report.at_most(
            f"A gradient's time, ten times the {axis}", cost / seconds_per_gradient(fit), 15
        )
    for name, ratio in moving_over_persistent().items():
        report.at_least(f"Moving volatility over persistent errors alone, {name}", ratio, 0.5)
    report.finish()


if __name__ == "__main__":
    main()
