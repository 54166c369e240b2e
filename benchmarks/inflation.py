"""The posterior of nominal and real yields, prices and a survey, beside that of nominal yields."""

import time
import warnings

import jaxterm as jt
from benchmarks.harness import Report, in_new_process, peak_gigabytes, real_file, real_panel


def from_cold(has_real_yields: bool) -> tuple[float, float, float]:
    """The seconds in all and in sampling alone, and the peak gigabytes."""
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    options = {"maturities": [1, 2, 3, 5, 7, 10], "start": "1990", "quote": "zero"}
    model, panel = jt.Gaussian(3), real_panel("us_gsw_zero_monthly.csv", **options)
    if has_real_yields:
        tips = real_file("us_tips_zero_5y_10y_monthly.csv")
        panel = jt.add_curve(panel, "real", tips, quote="zero")
        panel = jt.add_series(panel, real_file("us_cpi_monthly.csv"), "cpi_nsa_index")
        panel = jt.add_series(panel, real_file("us_spf_cpi_forecasts.csv"), "CPI10")
        survey = jt.Survey("CPI10", rate="inflation", span="10Y")
        model = jt.Gaussian(
            4, real="real", inflation="cpi_nsa_index", liquidity=True, surveys=[survey]
        )
    began = time.perf_counter()
    fit = jt.sample(model, panel, progress=False)
    seconds = time.perf_counter() - began if fit.converged else float("nan")
    return seconds, fit.seconds["Sampling"], peak_gigabytes()


def main() -> None:
    report = Report("Real yields and inflation, on US data from 1990")
    real_file("us_tips_zero_5y_10y_monthly.csv")
    nominal, joint = (in_new_process(from_cold, x) for x in (False, True))
    for name, (whole, sampling, _) in (("Nominal", nominal), ("Joint", joint)):
        print(f"{name}: {whole:.0f} s from cold, of which {sampling:.0f} s were sampling.")
    report.at_most("From cold, in three-factor nominal posteriors", joint[0] / nominal[0], 5)
    report.at_most("Peak memory, GB", joint[2], 3)
    report.finish()


if __name__ == "__main__":
    main()
