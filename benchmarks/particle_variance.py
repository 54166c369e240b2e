"""How noisy the particle log likelihood is, on the paper's design and on real yields.

Run it as `python -m benchmarks.particle_variance`. Nothing here is timed.
"""

import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, real_panel
from benchmarks.particle_filter import MODEL, PARAMS, simulated

# Table 3 of the paper on CIR by particle filter, which has about 32 resamplings in each row.
PUBLISHED = {100: 0.744, 200: 0.474, 500: 0.359}
# Its figures come from 100 runs on another sample, and stray 15% from a square-root law.
LARGEST_GAP = 0.35
# Points near the best known modes of panel A: kappa, theta, sigma, kappa_q, noise; and the target.
POINTS = [
    ([0.173], [0.05991], [0.07221], [0.07274], 0.00426, 0.3),
    ([0.09492, 0.5008], [0.01127, 0.05832], [0.1165, 0.7318], [-0.02577, 0.4503], 0.00136, 1),
    (
        [0.3179, 0.2213, 1.031],
        [0.01491, 0.006107, 0.03118],
        [1.071, 0.2837, 0.1668],
        [-0.6485, -0.5358, 1.399],
        0.0005637,
        2,
    ),
]


def spread(title, runs, *arguments, **options):
    """Print and return the standard deviation over this many keys."""
    results = [jt.likelihood(*arguments, key=seed, **options) for seed in range(runs)]
    values, counts = np.array([(r.value, r.resamplings) for r in results]).T
    sd = values.std(ddof=1)
    print(f"{title}: mean {values.mean():.3f}, sd {sd:.3f}, {counts.mean():.0f} resamplings")
    return sd


def main():
    report, design = Report("Variance of the particle filter"), (MODEL, PARAMS, simulated())
    for count, published in PUBLISHED.items():
        title = f"The paper's proposal, {count} particles"
        sd = spread(title, 100, *design, particles=count, proposal="measurement")
        report.at_most(f"  Relative gap from {published}", abs(sd / published - 1), LARGEST_GAP)
    panel = real_panel()
    for kappa, theta, sigma, kappa_q, noise, target in POINTS:
        model = jt.CIR(len(kappa))
        params = model.params(kappa=kappa, theta=theta, sigma=sigma, kappa_q=kappa_q, noise=noise)
        title = f"Panel A, {model.factors} factors, 1,000 particles"
        sd = spread(title, 20, model, params, panel, particles=1000)
        report.at_most("  Standard deviation", sd, target)
    report.finish()


if __name__ == "__main__":
    main()
