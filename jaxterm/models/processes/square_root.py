"""One square-root process, dx = (drift - kappa x) dt + sigma sqrt(x) dW, elementwise."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxterm.shapes import Array, Elements, Key
from jaxterm.special.bessel import poisson_gamma_logpdf
from jaxterm.special.draws import draw_log_poisson_gamma
from jaxterm.special.elementary import exprel, exprel2, logrel

# Past this exponent the bond formula switches to a form that cannot overflow.
_LARGE_EXPONENT = 100.0


class SquareRoot(NamedTuple):
    """The process's coefficients. kappa may have either sign."""

    drift: Array
    kappa: Array
    sigma: Array

    @property
    def shape(self) -> Elements:
        """2 drift / sigma^2, which is q + 1. The process reaches zero if it is below 1."""
        return 2 * self.drift / self.sigma**2

    def along(self, axes: int) -> Self:
        """The same processes with trailing axes of length 1, to broadcast against a batch."""
        return type(self)(*(jnp.reshape(x, jnp.shape(x) + (1,) * axes) for x in self))

    def step(self, dt: Elements) -> tuple[Elements, Elements]:
        """(decay, scale): x' / scale is Gamma(shape + Poisson(decay x / scale))."""
        return jnp.exp(-self.kappa * dt), self.sigma**2 * dt * exprel(-self.kappa * dt) / 2

    def forward_step(self, dt: Elements) -> tuple[Elements, Elements]:
        """`step` under the forward measure, which weighs each path by exp(-its integral).

        For the bond price exp(-A - B x), the decay is dB/dt and the scale is sigma^2 B / 2. This is
        the law behind the option formula of Cox, Ingersoll and Ross (1985).
        """
        exposure = dt * self.yield_loadings(dt)[1]
        scale = self.sigma**2 * exposure / 2
        return jnp.maximum(1 - (self.kappa + scale) * exposure, 0.0), scale

    def moments(self, dt: Elements) -> tuple[Elements, Elements, Elements, Elements]:
        """(a, b, c, d) with E[x' | x] = a + b x and Var[x' | x] = c + d x."""
        decay, scale = self.step(dt)
        return self.shape * scale, decay, self.shape * scale**2, 2 * scale * decay

    def transition_logpdf(
        self, dt: Elements, previous: Elements, level: Elements, log_level: Elements
    ) -> Elements:
        """The log density of log x' given x."""
        decay, scale = self.step(dt)
        rate = 1 / scale
        return poisson_gamma_logpdf(
            True, self.shape, decay * rate * previous, rate * level, log_level + jnp.log(rate)
        )

    def draw_log_transition(self, key: Key, dt: Elements, level: Elements) -> Elements:
        """log x' given x, drawn exactly."""
        decay, scale = self.step(dt)
        return draw_log_poisson_gamma(key, self.shape, decay * level / scale) + jnp.log(scale)

    def yield_loadings(self, maturity: Elements) -> tuple[Elements, Elements]:
        """(a, b) with E exp(-integral of x up to t) = exp(-t (a + b x)), for t = `maturity`.

        With g = sqrt(kappa^2 + 2 sigma^2), p = (g + kappa) / 2 and m = (g - kappa) / 2, the
        formula of Cox, Ingersoll and Ross (1985) is t b = (1 - e^(-g t)) / (p + m e^(-g t)) and
        t a = drift log((p e^(m t) + m e^(-p t)) / g) / (p m). It is arranged here so that nothing
        cancels as sigma or t goes to zero, for either sign of kappa.
        """
        product = self.sigma**2 / 2
        gamma = jnp.sqrt(self.kappa**2 + 4 * product)
        reverting = self.kappa >= 0
        larger = (gamma + jnp.where(reverting, self.kappa, -self.kappa)) / 2
        plus = jnp.where(reverting, larger, product / larger)
        minus = jnp.where(reverting, product / larger, larger)
        denominator = (plus + minus * jnp.exp(-gamma * maturity)) / gamma

        large = minus * maturity > _LARGE_EXPONENT
        short, long = jnp.where(large, 0.0, maturity), jnp.where(large, maturity, 1.0)
        mix = (minus * exprel2(minus * short) + plus * exprel2(-plus * short)) / gamma
        mean_slope = jnp.where(
            large,
            (minus + jnp.log(denominator) / long) / product,
            short * mix * logrel(product * short**2 * mix),
        )
        return self.drift * mean_slope, exprel(-gamma * maturity) / denominator
