"""The canonical affine models of Dai and Singleton (2000), with extended affine prices of risk."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.distributions import LogNormal, Normal
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.families import correlation
from jaxterm.models.observables.observable import Observable
from jaxterm.models.observables.series import Survey
from jaxterm.models.parameters import Parameter, Params, speed_parameter
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.process import Measure
from jaxterm.shapes import ByName, Elements, Named

# Maturities end, so a speed below this changes the curve little more than a speed of zero.
_SLOW = 0.15
# Makes the unit of a coupling 1 where the speeds and sigma are typical of their priors.
_COUPLING_UNIT = 0.015


class Affine(DiffusionModel):
    """A_l(m): m factors, of which the first l are square-root ones that drive all variances.

        dx = K (theta - x) dt + sigma sqrt(s) dW,    short rate = shift + sum of x

    K has `kappa` on its diagonal, minus `feed` between square-root factors, and `coupling` to the
    left of the diagonal in the Gaussian factors' rows. A square-root factor has s = x and the
    mean `theta`; a Gaussian one has s = 1 + `beta` x and the mean `theta_gaussian`. The pricing
    measure has its own K and theta, with the suffix `_q`, and gives Gaussian factors mean zero.
    Entries are listed row by row.

    Estimators keep both measures admissible and stationary, and identify the factors by keeping
    kappa_q ascending among the square-root ones and, unless `separable`, among the Gaussian ones.

    Args:
        separable: whether square-root factors are independent of each other and of the Gaussian
            ones, which then have mean zero and one `coupling` under both measures. Loadings and
            transitions are then exact and in closed form.
        noise, errors, volatility, tails, surveys, transition, fixed, measurement, observable: as in
            `DiffusionModel`.
    """

    separable: bool = eqx.field(static=True)

    def __init__(
        self,
        l: int,  # noqa: E741
        m: int,
        *,
        separable: bool = False,
        noise: str | Sequence[object] = "common",
        transition: str = "exact",
        fixed: ByName | None = None,
        errors: str = "auto",
        volatility: str = "auto",
        tails: str = "normal",
        measurement: Measurement | None = None,
        observable: Observable | None = None,
        surveys: Sequence[Survey] = (),
    ) -> None:
        super().__init__(
            m,
            l,
            noise=noise,
            transition=transition,
            fixed=fixed,
            errors=errors,
            volatility=volatility,
            tails=tails,
            measurement=measurement,
            observable=observable,
            surveys=surveys,
        )
        self.separable = bool(separable)

    @classmethod
    def a1_3(cls, **options: Any) -> Self:
        """The A1(3) model of the near-unit-root paper, which has `noise="per_maturity"`."""
        return cls(1, 3, separable=True, **{"noise": "per_maturity", **options})

    @property
    def _feeds(self) -> list[tuple[int, int]]:
        roots = range(0 if self.separable else self.square_root_factors)
        return list(itertools.permutations(roots, 2))

    @property
    def _couplings(self) -> list[tuple[int, int]]:
        bounded = self.square_root_factors
        first = bounded if self.separable else 0
        return [(i, j) for i in range(bounded, self.factors) for j in range(first, i)]

    @property
    def _correlations(self) -> list[tuple[int, int]]:
        # Without a beta to tell Gaussian factors apart, a correlation only repeats a coupling.
        has_beta = self.square_root_factors and not self.separable
        return correlation.pairs(self.square_root_factors, self.factors) if has_beta else []

    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        size, bounded = self.factors, self.square_root_factors
        general = 0 if self.separable else size - bounded

        def positive(name: str, shape: tuple[int, ...], median: Any, sd: float) -> Parameter:
            prior, start = (LogNormal(np.log(median), spread) for spread in (sd, 0.7 * sd))
            return Parameter(name, shape, prior, low=0.0, start=start)

        def pricing(parameter: Parameter, **changes: Any) -> Parameter:
            name = f"{parameter.name}_q"
            return dataclasses.replace(parameter, name=name, role="pricing", **changes)

        theta = dataclasses.replace(positive("theta", (bounded,), 0.02, 1.0), is_rate=True)
        feed = positive("feed", (len(self._feeds),), 0.05, 1.0)
        coupling = Parameter(
            "coupling", (len(self._couplings),), Normal(0.0, 1.5), scale=0.5, start=Normal(0.0, 0.5)
        )
        sigma = positive("sigma", (size,), np.where(np.arange(size) < bounded, 0.05, 0.008), 0.6)
        # The order of Gaussian factors that share their coupling between measures has a meaning.
        ascending = tuple(i for i in range(1, bounded + general) if i != bounded)
        speeds = [
            speed_parameter((size,)),
            pricing(positive("kappa", (size,), 0.4, 1.25), ascending=ascending),
        ]
        levels = [
            dataclasses.replace(theta, role="level"),
            Parameter(
                "theta_gaussian",
                (general,),
                Normal(0.0, 0.03),
                scale=0.01,
                role="level",
                is_rate=True,
            ),
            pricing(theta, prior=LogNormal(math.log(0.04), 1.25)),
        ]
        # Each comes after those that its `floor` or `frame` depends on.
        parameters = [
            dataclasses.replace(sigma, pooled=tuple(range(bounded, size))),
            *([*levels, feed, pricing(feed), *speeds] if self._feeds else [*speeds, *levels]),
            positive("beta", (general, bounded), 30.0, 1.0),
            Parameter(
                "shift",
                (),
                Normal(0.0, 0.05),
                scale=0.02,
                role="pricing",
                adds_to_yields=True,
                is_rate=True,
            ),
            coupling,
        ]
        if not self.separable:
            parameters.append(pricing(coupling))
        if self._correlations:
            parameters.append(correlation.correlation_parameter(size - bounded, named))
        return tuple(p for p in parameters if math.prod(p.shape))

    def assemble(self, values: Named) -> Params:
        return Params(correlation.resolved(values, self.factors - self.square_root_factors))

    def coordinates(self, params: Params, names: Collection[str]) -> dict[str, Elements]:
        gaussian = self.factors - self.square_root_factors
        return correlation.with_partial(params.values, gaussian, names)

    def derived(self, params: Params) -> dict[str, Elements]:
        values = {"lambda": params.kappa_q - params.kappa}
        if bounded := self.square_root_factors:
            values["q"] = self.diffusion(params, "physical").square_root(bounded).shape - 1
        return values

    def floor(self, name: str, earlier: Named) -> Elements | None:
        # With K theta > 0 and no positive entry off its diagonal, K is also stable.
        return self._speed_floor(name, earlier, feller=False) if self._feeds else None

    def frame(self, name: str, earlier: Named) -> tuple[Elements, Elements] | None:
        # With a coupling of k_i - k_j, factors j and i move the curve alike. Yields bound the
        # departure from that times sigma_j / (k_i k_j), so in fixed units it would be a funnel.
        if name != "coupling" or not self.separable:
            return None
        speeds, sigma = earlier["kappa_q"] + _SLOW, earlier["sigma"]
        frames = [
            (speeds[i] - speeds[j], _COUPLING_UNIT * speeds[i] * speeds[j] / sigma[j])
            if i == j + 1
            else (0.0, 1.0)
            for i, j in self._couplings
        ]
        origins, units = jnp.array(frames).T
        return origins, units

    def feller_floor(self, name: str, earlier: Named) -> Elements | None:
        if self._feeds:
            return self._speed_floor(name, earlier, feller=True)
        if name not in {"theta", "theta_q"}:
            return None
        # A floor under a speed would bend the thin ridge that the yields leave for it.
        speed = earlier[name.replace("theta", "kappa")]
        return (earlier["sigma"] ** 2 / 2 / speed)[: self.square_root_factors]

    def diffusion(self, params: Params, measure: Measure) -> Diffusion:
        bounded, values = self.square_root_factors, params.values
        suffix = "_q" if measure == "pricing" else ""
        coupling = {
            pair: -values["feed" + suffix][k] for k, pair in enumerate(self._feeds)
        } | _entries(self._couplings, values.get("coupling" + suffix, values.get("coupling")))
        gaussian = values.get("theta_gaussian" + suffix, np.zeros(self.factors - bounded))
        kappa, mean = values["kappa" + suffix], [*values.get("theta" + suffix, ()), *gaussian]
        drift = [speed * level for speed, level in zip(kappa, mean, strict=True)]
        for (i, j), value in coupling.items():
            drift[i] += value * mean[j]
        exposures = list(itertools.product(range(bounded, self.factors), range(bounded)))
        return Diffusion(
            drift,
            kappa,
            params.sigma,
            coupling=coupling,
            correlation=_entries(self._correlations, values.get("correlation")),
            beta=_entries(exposures, values.get("beta")),
            shift=params.shift,
        )

    def _speed_floor(self, name: str, earlier: Named, feller: bool) -> Elements | None:
        """The speeds at which square-root factors' drifts at zero are 0, or sigma^2 / 2."""
        if name not in {"kappa", "kappa_q"}:
            return None
        suffix, bounded = name.removeprefix("kappa"), self.square_root_factors
        theta = earlier["theta" + suffix]
        needed = list(feller * earlier["sigma"][:bounded] ** 2 / 2)
        for k, (i, j) in enumerate(self._feeds):
            needed[i] += earlier["feed" + suffix][k] * theta[j]
        return jnp.pad(jnp.stack(needed) / theta, (0, self.factors - bounded))


def _entries(
    pairs: list[tuple[int, int]], values: Elements | None
) -> dict[tuple[int, int], Elements]:
    return {} if values is None else dict(zip(pairs, values.ravel(), strict=True))
