"""The particle filter against the `particles` package, and how its cost grows.

Run it as `python -m benchmarks.particle_filter`. The design is that of the paper on CIR by particle
filter: 250 weeks, eight maturities and 10 bp of noise. Efficiency is the variance of the log
likelihood times the seconds that one estimate takes, so it does not depend on the particles used.
"""

import sys
import time

import jax
import numpy as np
from scipy import special

import jaxterm as jt
from benchmarks.harness import Report, timed

KAPPA, THETA, SIGMA, NOISE, STEP = 0.1862, 0.0654, 0.0481, 1e-3, 1 / 52
MATURITIES = [0.25, 0.5, 1, 2, 3, 5, 7, 10]
DATES = 250
MODEL = jt.CIR()
PARAMS = MODEL.params(
    kappa=KAPPA, theta=THETA, sigma=SIGMA, kappa_q=KAPPA - 32.03 * SIGMA**2, noise=NOISE
)


def simulated(dates=DATES):
    """The first dates of one long sample that starts at the mean."""
    long = jt.simulate(MODEL, PARAMS, MATURITIES, 10 * DATES, STEP, key=0, start=[THETA]).panel
    return jt.Panel(long.yields[:dates], MATURITIES, STEP)


def ours(panel, particles):
    """A compiled estimator, its seconds per estimate, and its memory in bytes."""

    def estimate(params, panel, key):
        return jt.loglik(MODEL, params, panel, particles=particles, key=key)

    compiled = jax.jit(estimate).lower(PARAMS, panel, jax.random.key(0)).compile()
    memory = compiled.memory_analysis()
    seconds = timed(compiled, PARAMS, panel, jax.random.key(0), repeats=3).seconds
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    return lambda seed: float(compiled(PARAMS, panel, jax.random.key(seed))), seconds, size


def peer(panel):
    """The package's guided filter, with the exact transition and the best normal proposal."""
    try:
        import particles
        from particles import distributions, state_space_models
    except ImportError:
        print("Skipped: the particles package is absent; install jaxterm[bench].")
        sys.exit(0)

    intercept, slope = (np.ravel(x) for x in MODEL.loadings(PARAMS, np.array(MATURITIES)))
    decay, shape = np.exp(-KAPPA * STEP), 2 * KAPPA * THETA / SIGMA**2
    scale = SIGMA**2 * (1 - decay) / (2 * KAPPA)

    class Step(distributions.ProbDist):
        def __init__(self, previous):
            self.count = decay * previous / scale

        def logpdf(self, x):
            u, v = self.count, x / scale
            bessel = special.ive(shape - 1, 2 * np.sqrt(u * v))
            return np.log(bessel / scale) - (u**0.5 - v**0.5) ** 2 + (shape - 1) / 2 * np.log(v / u)

    class Yields(distributions.ProbDist):
        def __init__(self, x):
            self.curves = intercept + x[:, None] * slope

        def logpdf(self, y):
            return -(((y - self.curves) / NOISE) ** 2 + np.log(2 * np.pi * NOISE**2)).sum(1) / 2

    def given_yields(mean, variance, y):
        precision = 1 / variance + slope @ slope / NOISE**2
        centre = (mean / variance + slope @ (y - intercept) / NOISE**2) / precision
        return distributions.Normal(centre, precision**-0.5)

    class Cir(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Gamma(shape, 2 * KAPPA / SIGMA**2)

        def PX(self, t, xp):
            return Step(xp)

        def PY(self, t, xp, x):
            return Yields(x)

        def proposal0(self, data):
            return given_yields(THETA, THETA**2 / shape, data[0])

        def proposal(self, t, xp, data):
            variance = scale * (shape * scale + 2 * decay * xp)
            return given_yields(shape * scale + decay * xp, variance, data[t])

    guided = state_space_models.GuidedPF(ssm=Cir(), data=np.asarray(panel.yields))

    def estimate(seed, count):
        np.random.seed(seed)
        run = particles.SMC(fk=guided, N=count, resampling="systematic", collect="off")
        run.run()
        return run.logLt

    return estimate


def describe(name, count, values, seconds):
    """Print one filter's figures, and return its variance times seconds."""
    print(
        f"{name:20} {count:5} particles: mean {np.mean(values):.3f}, "
        f"sd {np.std(values, ddof=1):.4f}, "
        f"{1e3 * seconds:7.2f} ms, {1e9 * seconds / (count * DATES):6.0f} ns per particle-step",
        flush=True,
    )
    return np.var(values, ddof=1) * seconds


def main():
    report = Report("Particle filter")
    panel, long = simulated(), simulated(10 * DATES)
    theirs, costs, peer_costs, sizes = peer(panel), [], [], {}
    for count in (100, 1000):
        start = time.perf_counter()
        estimate, *sizes[count] = ours(panel, count)
        print(f"Compiling: {time.perf_counter() - start:.1f} s")
        values = [estimate(seed) for seed in range(100)]
        costs.append(describe("jaxterm, look-ahead", count, values, sizes[count][0]))
        if count == 100:
            report.at_most("Standard deviation at 100 particles", np.std(values, ddof=1), 0.074)
        seconds = timed(theirs, 0, count, repeats=3).seconds
        values = [theirs(seed, count) for seed in range(30)]
        peer_costs.append(describe("particles, guided", count, values, seconds))
    report.at_least(
        "Their least variance x seconds over our greatest", min(peer_costs) / max(costs), 100
    )

    usual = sizes[1000]
    for name, (_, *larger) in (("dates", ours(long, 1000)), ("particles", ours(panel, 10_000))):
        # Linear growth is tenfold; the margin allows for caches and a noisy clock.
        report.at_most(f"Time at ten times the {name}, as a multiple", larger[0] / usual[0], 13)
        report.at_most(f"Memory at ten times the {name}, as a multiple", larger[1] / usual[1], 11)
    report.finish()


if __name__ == "__main__":
    main()
