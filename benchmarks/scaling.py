"""How the default sampler's time per draw and its memory grow with the number of dates."""

import warnings

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, peak_gigabytes, simplest

DATES, DRAWS = (365, 3650), 500
MATURITIES = [0.25, 0.5, 1, 2, 3, 5, 7, 10]


def measure(dates: int) -> tuple[float, float, float]:
    """Seconds and gradients for each draw, and the gigabytes that the fit adds to the peak."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    model = simplest(jt.CIR(2))
    # Near the posterior of panel A, where both factors can reach zero.
    truth = model.params(
        kappa=[0.1, 0.5],
        theta=[0.011, 0.058],
        sigma=[0.12, 0.73],
        kappa_q=[-0.03, 0.45],
        noise=1.4e-3,
    )
    whole = jt.simulate(model, truth, MATURITIES, max(DATES), 1 / 252, key=0, start=[0.03, 0.03])
    panel, before = jt.Panel(whole.panel.yields[:dates], MATURITIES, 1 / 252), peak_gigabytes()
    fit = jt.sample(model, panel, key=0, draws=DRAWS, thin=1)
    seconds = fit.seconds["Sampling"] / (len(fit.states) * DRAWS)
    return seconds, fit.stats["gradients"].mean(), peak_gigabytes() - before


def main() -> None:
    report = Report("Two-factor CIR on simulated daily yields")
    short, long = results = [in_new_process(measure, dates) for dates in DATES]
    for dates, (seconds, gradients, gigabytes) in zip(DATES, results, strict=True):
        print(
            f"{dates} dates: {1e3 * seconds:.2f} ms and {gradients:.1f} gradients a draw, "
            f"{gigabytes:.2f} GB"
        )
    report.at_most("Ten times the dates: time per draw", long[0] / short[0], 15)
    report.at_most("Ten times the dates: memory", long[2] / short[2], 10)
    report.finish()


if __name__ == "__main__":
    main()
