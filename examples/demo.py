"""Fit the Gaussian model to US zero yields, 1964 to 1991, and write the results to demo-output/."""

from pathlib import Path

import jaxterm as jt
from jaxterm.cli.common import print_fit

panel = jt.datasets.irates(start="1964-01-01")
fit = jt.sample(jt.Gaussian(), panel, progress=True)
print_fit(fit)

out = Path("demo-output")
fit.save(out / "fit.nc")
fit.summary().to_csv(out / "summary.csv")
fit.report(out / "report.html", title="The Gaussian model fitted to US zero yields, 1964 to 1991")
print(f"Open {out / 'report.html'}")
