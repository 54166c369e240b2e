"""Each paper's sampler beside the default one and a Numba baseline, on one-factor CIR."""

import warnings

import numpy as np

import jaxterm as jt
from benchmarks import numba_single_move
from benchmarks.harness import Report, ess_per_second, real_panel, simplest, timed
from jaxterm.inference.diagnostics import describe

DRAWS, THIN = 1000, 4


def show(name: str, model: jt.CIR, panel: jt.Panel, **options: object) -> jt.Fit:
    """Compiling falls in the search and the warm-up, so the sampling stage is free of it."""
    fit = jt.sample(model, panel, key=0, draws=DRAWS, thin=THIN, **options)
    sweeps = fit.summary().inefficiency.max() * THIN
    print(f"{name}: {ess_per_second(fit):.4g} ESS/s, {sweeps:.3g} transitions per ESS", flush=True)
    return fit


def main() -> None:
    warnings.simplefilter("ignore", jt.ConvergenceWarning)
    report, panel = Report("The papers' samplers"), real_panel()
    fit = show("transport (the default)", simplest(jt.CIR()), panel)
    for method in ("single-move", "blocked", "near-unit-root"):
        show(method, jt.CIR(), panel, method=method, start="mode", warmup=500)

    last = {name: x[0, -1].item() for name, x in fit.draws.items()}
    start = np.array([last["kappa"], last["theta"], last["lambda"], last["sigma"] ** -2])
    arguments = (
        start,
        fit.states[0, -1, :, 0],
        last["noise"] ** 2,
        panel.yields,
        panel.maturities,
        float(panel.dt),
    )
    numba_single_move.sample(0, *arguments, 1)
    run = timed(numba_single_move.sample, 0, *arguments, 4 * DRAWS * THIN, repeats=1)
    table = describe(run.result[::THIN].reshape(4, DRAWS, -1))
    ess = table.ess_bulk.min()
    print(
        f"single-move in Numba: {ess / run.seconds:.4g} ESS/s, "
        f"{len(run.result) / ess:.3g} transitions per ESS"
    )
    gap = (table.mean[0] - fit.draws["kappa"].mean()) / table.sd[0] * np.sqrt(table.ess_bulk[0])
    report.at_most("The baseline's kappa less ours, in standard errors", abs(gap), 4)

    rates = real_panel(
        "us_tbill_weekly.csv", maturities=["6M"], start="2000-11-17", end="2010-10-29", quote="zero"
    )
    series = jt.Observed(jt.CIR(), conditional=True)
    show("observed rate, transport", series, rates)
    show("observed rate, euler-augmentation", series, rates, method="euler-augmentation")
    report.finish()


if __name__ == "__main__":
    main()
