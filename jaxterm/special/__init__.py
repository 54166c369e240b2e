"""Special functions, exact random draws and small-matrix algebra."""

from jaxterm.special.bessel import log_bessel_i, ncx2_logpdf

__all__ = ["log_bessel_i", "ncx2_logpdf"]
