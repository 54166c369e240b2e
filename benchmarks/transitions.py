"""What exact steps cost an A1(3) posterior, over moment-matched ones.

Each law has a new process with no cache, and keeps the same number of draws.
"""

import time
import warnings

import jax

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, simplest

TRUTH = {"kappa": [0.6, 0.3, 1.5], "kappa_q": [0.5, 0.1, 2.0], "theta": 0.03, "theta_q": 0.04}
TRUTH |= {"coupling": [0.3, -0.4, 0.6], "coupling_q": [-0.2, 0.3, -0.5], "shift": 0.005}
TRUTH |= {"theta_gaussian": [0.0, 0.0], "beta": [[200.0], [100.0]], "correlation": -0.4}
TRUTH |= {"sigma": [0.1, 0.003, 0.006], "noise": 2e-4}
# With these free as well, even moment matching is still warming up after five minutes on one core.
FIXED = {name: TRUTH[name] for name in ("coupling_q", "theta_q", "correlation", "theta_gaussian")}
MATURITIES, MONTHS = [0.25, 0.5, 1, 2, 5, 10], 120


def measure(transition: str) -> tuple[float, float, float]:
    """Seconds from cold and without compiling, and those of sampling for 1,000 gradients."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.extend([seconds] * ("backend_compile" in event))
    )
    source, model = jt.Affine(1, 3), simplest(jt.Affine(1, 3, transition=transition, fixed=FIXED))
    panel = jt.simulate(source, source.params(**TRUTH), MATURITIES, MONTHS, 1 / 12, key=0).panel
    compiling.clear()
    began = time.perf_counter()
    fit = jt.sample(model, panel, starts=8, draws=250, thin=1, progress=True)
    seconds, table = time.perf_counter() - began, fit.summary()
    print(
        f"{transition}: R-hat {table.r_hat.max():.3f}, ESS {table.ess_bulk.min():.0f},",
        f"{fit.stats['gradients'].mean():.0f} gradients a transition.",
        *(f"{stage}: {spent:.0f} s." for stage, spent in fit.seconds.items()),
        flush=True,
    )
    per_gradient = fit.seconds["Sampling"] / fit.stats["gradients"].sum()
    return seconds, seconds - sum(compiling), 1000 * per_gradient


def main() -> None:
    report = Report("An exact A1(3) posterior over a moment-matched one")
    matched, exact = (in_new_process(measure, law) for law in ("moment-matched", "exact"))
    names = "From cold", "Less compiling", "1,000 gradients"
    for name, ours, theirs in zip(names, exact, matched, strict=True):
        report.at_most(f"{name}, {ours:.3g} s against {theirs:.3g} s", ours / theirs, 5)
    report.finish()


if __name__ == "__main__":
    main()
