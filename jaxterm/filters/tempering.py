"""A mixture of proposals, which raise the yields' normal approximation to several powers.

Under heavy tails a date's law is wider than its mode suggests, and may have other modes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxterm.filters.kalman import Belief
from jaxterm.models.processes.step_laws import normal_logpdf
from jaxterm.shapes import Elements, Key, Line, Table

# These were set on one- and two-factor CIR for panel A, where nearby values do as well.
_POWERS, _SHARES = np.array([0.7, 0.2, 0.02]), np.array([0.7, 0.25, 0.05])


def draw(key: Key, particles: int) -> Line:
    """A power for each particle."""
    is_beyond = jax.random.uniform(key, (particles, 1)) > np.cumsum(_SHARES)[:-1]
    return jnp.asarray(_POWERS)[is_beyond.sum(1)]


def log_ratio(law_at: Callable[[Elements], Belief], own: Belief, level: Table) -> Line:
    """The log of the mixture's density over that of the law from which each particle was drawn.

    It takes the laws to be normal, which near zero they are not. The filter stays unbiased, since
    the power is an auxiliary variable, to which the target may give any law.
    """
    laws = jax.vmap(law_at)(jnp.asarray(_POWERS))
    terms = jax.vmap(normal_logpdf)(level - laws.mean, laws.covariance) + np.log(_SHARES)[:, None]
    return jax.nn.logsumexp(terms, 0) - normal_logpdf(level - own.mean, own.covariance)
