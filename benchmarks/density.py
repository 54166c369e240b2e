"""The noncentral chi-square log density against SciPy's, and the cost of its gradient."""

import jax
import numpy as np
from scipy import stats

import jaxterm as jt
from benchmarks.harness import Report, timed

POINTS = 100_000


def main() -> None:
    report, rng = Report("Noncentral chi-square log density"), np.random.default_rng(0)
    # Noncentralities from a factor at rest to one far from zero, so both expansions are used.
    df, nc = 2.5, np.exp(rng.uniform(-2, 7, POINTS))
    host = (rng.noncentral_chisquare(df, nc), np.float64(df), nc)
    device = jax.device_put(host)
    gradient = jax.jit(jax.grad(lambda *x: jt.special.ncx2_logpdf(*x).sum(), (0, 1, 2)))
    runs = {
        "SciPy": timed(stats.ncx2.logpdf, *host, repeats=10),
        "jaxterm": timed(jt.special.ncx2_logpdf, *device, repeats=200),
        "jaxterm, gradient in all arguments": timed(gradient, *device, repeats=100),
    }
    for name, run in runs.items():
        print(f"{name}: {run.seconds / POINTS * 1e9:.1f} ns, compiling {run.compile_seconds:.1f} s")
    scipy, value, slope = runs.values()
    np.testing.assert_allclose(value.result, scipy.result, atol=1e-10)
    report.at_least("Speed over SciPy's", scipy.seconds / value.seconds, 20)
    report.at_most("Gradient over value", slope.seconds / value.seconds, 2.5)
    report.finish()


if __name__ == "__main__":
    main()
