"""The calls that made the files in c146f1d/, in that release's public names alone.

Changing one makes it a different call, which its stored files no longer answer.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxterm as jt
from jaxterm import priors, studies

MATURITIES = [0.5, 2.0, 7.0]
# Half-yearly, in basis points. They are made up.
# fmt: off
YIELDS = np.array([
    [580, 611, 686], [525, 583, 668], [346, 442, 594], [416, 470, 619], [387, 477, 618],
    [385, 469, 612], [468, 499, 654], [530, 607, 693], [618, 662, 711], [611, 617, 678],
    [739, 751, 737], [788, 803, 779], [990, 935, 852], [891, 857, 781], [846, 795, 796],
    [666, 697, 731], [481, 568, 667], [555, 604, 688], [435, 507, 630], [614, 649, 706],
]) / 1e4
# fmt: on


def panel(columns=slice(None)):
    dates = np.datetime64("2010-01") + 6 * np.arange(len(YIELDS)).astype("m8[M]")
    return jt.Panel(YIELDS[:, columns], MATURITIES[columns], 0.5, dates)


class Exponential(priors.Distribution):
    """A user's own prior."""

    mean: float

    def log_density(self, value):
        return -value / self.mean - jnp.log(self.mean)

    def draw(self, key, shape):
        return self.mean * jax.random.exponential(key, shape)


class Anchored(jt.DiffusionModel):
    """A user's own model, with a field of its own."""

    anchor: float = eqx.field(static=True)

    def __init__(self, anchor, **options):
        super().__init__(1, **options)
        self.anchor = anchor

    def parameters(self, named=()):
        return (
            jt.Parameter("kappa", (1,), priors.LogNormal(-0.7, 0.5), low=0, role="speed"),
            jt.Parameter("sigma", (1,), priors.LogNormal(-4.5, 0.5), low=0),
            jt.Parameter("premium", (), priors.Normal(0, 0.01), scale=0.005, role="pricing"),
        )

    def diffusion(self, params, measure):
        premium = params.premium if measure == "pricing" else 0.0
        drift = params.kappa * self.anchor + premium
        return jt.Diffusion(drift=drift, kappa=params.kappa, sigma=params.sigma)


# What `jt.load` must be given, for the fits that use a user's own classes.
OWN = {
    "own": {"model": Anchored(0.045, noise="per_maturity"), "prior": {"sigma": Exponential(0.01)}}
}

# With it, so few dates give a posterior on which the chains converge without thinning.
_TIGHT = {"kappa": priors.LogNormal(-0.5, 0.2), "noise": priors.LogNormal(-6.5, 0.2)}
CHECKPOINTS = {
    "cir": {"model": jt.CIR(), "draws": 450, "prior": _TIGHT},
    "cir_doubled": {"model": jt.CIR(), "draws": 150, "prior": {"kappa": priors.Gamma(2, 4)}},
    "vasicek": {"model": jt.Vasicek(), "draws": 100, "thin": 1},
    "single_move": {"model": jt.CIR(), "draws": 100, "thin": 1, "method": "single-move"},
    "pmmh": {"model": jt.CIR(), "draws": 50, "thin": 1, "method": "pmmh", "particles": 20},
}


def sample(name, folder):
    return jt.sample(panel=panel(), key=1, chains=2, checkpoint=folder, **CHECKPOINTS[name])


STUDIES = {
    "qml": studies.QML(),
    "sampler": studies.Sampler(),
    "bayes_factors": studies.BayesFactors({"cir": jt.CIR(), "again": studies.Sampler()}),
}


def study(name, folder):
    truth = jt.CIR().params(kappa=0.6, theta=0.05, sigma=0.08, kappa_q=0.4, noise=1.5e-3)
    design = studies.Design(jt.CIR(), truth, MATURITIES, len(YIELDS), 0.5)
    return jt.study(design, STUDIES[name], key=2, replications=4, chunk=2, out=folder)


class Tilted(jt.CIR):
    """A user's subclass of a built-in model, which holds a function."""

    link: object = eqx.field(static=True)

    def __init__(self, factors):
        super().__init__(factors, shift=-0.01)
        self.link = np.tanh


class Capped(priors.Gamma):
    """A user's subclass of a built-in prior."""

    cap: list

    def __init__(self, cap):
        super().__init__(2, 4)
        self.cap = cap


class Mixed(studies.QML):
    """A user's subclass of a built-in estimator, which restates a setting and adds one."""

    starts: int = 9
    weight: float = 0.5


class Cautious(studies.Sampler):
    """A user's subclass of the estimator whose default has changed."""


def described():
    """Values whose descriptions, and so whose digests, are part of the formats."""
    cir, prior = jt.CIR(), {"kappa": priors.Gamma(2, 4), "joint": [priors.Feller()]}
    truth = cir.params(kappa=0.6, theta=0.05, sigma=0.08, kappa_q=0.4, noise=1.5e-3)
    uneven = jt.Panel([[0.03, np.nan], [0.02, 0.01], [0.0, -0.01]], [2, 1], [0.5, 0.25])
    return {
        "first_state": jt.CIR(2, first_state=(0.02, [0.01, 0.03]), noise=[None, 4, None, "x"]),
        "fixed_shift": jt.CIR(fixed={"shift": -0.01, "drift_q": 0.02}, transition="euler"),
        "affine": jt.Affine(2, 3, fixed={"beta": [[1.0, None]]}, transition="moment-matched"),
        "observed_own": jt.Observed(Anchored(0.03)),
        "own_model": Anchored(0.045, noise=["a", "a", "b"], fixed={"sigma": 0.01}),
        "subclassed_model": Tilted(2),
        "own_prior": priors.OnSquare(Exponential(0.01)),
        "subclassed_prior": Capped([1, np.inf]),
        "preset": priors.near_unit_root(panel()),
        "params": truth,
        "dated_panel": panel(),
        "uneven_panel": uneven,
        "design": studies.Design(cir, truth, [2, 1], 3, [0.5, 0.25]),
        "design_from_prior": studies.Design(cir, None, MATURITIES, 20, 0.5, prior),
        "windows": studies.Windows(cir, panel(), 10, 2, True, prior),
        "qml": studies.QML(jt.Vasicek(), 2, True, True),
        "mle": studies.MLE(cir, 3, 20),
        "sampler": studies.Sampler(),
        "sampler_with_options": studies.Sampler(cir, prior, "pmmh", 2, 50, 3, 4, {"particles": 9}),
        "bayes_factors": STUDIES["bayes_factors"],
        "function": studies.Function(np.tanh, vectorized=True),
        "subclassed_estimator": Mixed(),
        "subclassed_sampler": Cautious(),
    }
