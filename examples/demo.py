"""Fit two-factor CIR to US zero yields, 1964 to 1991, and print the posterior."""

import jaxterm as jt
from jaxterm.cli.cache import use_compilation_cache
from jaxterm.cli.tables import print_fit

use_compilation_cache()
panel = jt.datasets.irates(start="1964-01-01")
fit = jt.sample(jt.CIR(factors=2), panel, key=0, progress=True)
print_fit(fit)
