"""What convergence cannot vouch for: a prior at odds with the data, a unit root or a peg."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxterm.data.dates import maturity_label
from jaxterm.data.panel import Panel
from jaxterm.errors import ApproximationWarning, IdentificationWarning
from jaxterm.models import Model, Params
from jaxterm.models.error_laws import MOST_PERSISTENCE
from jaxterm.models.gaussian import Gaussian
from jaxterm.models.observed import Observed
from jaxterm.models.space import element_names
from jaxterm.models.validation import fragile_inversion
from jaxterm.results.prior_conflict import prior_conflicts
from jaxterm.shapes import ByName

# A sample of length T fixes a factor's mean to sqrt(2 / (2 + kappa T)) stationary standard
# deviations. Below this kappa T that is over a half, and as kappa falls it soon says nothing.
_FEWEST_REVERSIONS = 5.0
# The chance of so slow a factor that earns a warning, and the normal quantile of that chance.
_CHANCE, _QUANTILE = 0.1, 1.2816
_NEAR_BOUND = 0.005
# A persistence above this presses on the default prior's limit.
_LASTING = MOST_PERSISTENCE - 0.005
# So do fewer degrees of freedom than this.
_WILD_DEGREES = 2.2
# A yield is pegged if, on most dates, it moves by less than this share of what a longer one does.
_PEGGED_SHARE, _FEWEST_STEPS = 0.05, 10


def posterior_cautions(
    model: Model, panel: Panel, draws: Params, prior: ByName | None = None
) -> tuple[Warning, ...]:
    """Those for parameter draws with leading axes (chain, draw)."""
    slow, median = (
        jax.tree.map(lambda x, q=q: np.quantile(x, q, axis=(0, 1)), draws) for q in (_CHANCE, 0.5)
    )
    verdict = "is set by the prior more than by the data"
    conflicts = tuple(prior_conflicts(model, panel, prior, median))
    return (*conflicts, *_cautions(model, panel, median, slow, verdict))


def estimate_cautions(
    model: Model, panel: Panel, params: Params, se: Params
) -> tuple[Warning, ...]:
    """Those for a point estimate with standard errors."""
    slow = Params(
        {n: x - _QUANTILE * se.values[n] for n, x in params.values.items() if n in se.values}
    )
    verdict = "is hardly set by the data, whatever its standard error says"
    return tuple(_cautions(model, panel, params, slow, verdict))


def _pegged_yields(model: Model, panel: Panel) -> Iterator[Warning]:
    """A caution if short yields stand still, with no lower bound to explain that."""
    if model.shadow_bound or isinstance(model, Observed):
        return
    yields, pegged = np.asarray(panel.yields), []
    for column, years in enumerate(np.asarray(panel.maturities)[:-1]):
        # Steps of a month or so, since a daily quote that is rounded often stands still.
        both = yields[:, [column, -1]][~np.isnan(yields[:, [column, -1]]).any(1)]
        lag = max(1, round(1 / 12 / np.median(panel.dt))) if len(both) > 1 else 1
        steps = np.abs(both[lag:] - both[:-lag])
        if len(steps) >= _FEWEST_STEPS:
            own, longest = np.median(steps, axis=0)
            pegged += [maturity_label(years)] if own < _PEGGED_SHARE * longest else []
    if pegged:
        yield IdentificationWarning(
            f"The {' and '.join(pegged)} yield hardly moves on most dates while longer ones do, as "
            "if it were pegged. The model can imitate that only with extreme speeds or errors. "
            "Leave it out, or use a Gaussian model with lower_bound= if it rests on a floor."
        )


def _cautions(
    model: Model, panel: Panel, centre: Params, slow: Params, verdict: str
) -> Iterator[Warning]:
    span = float(np.sum(panel.dt + np.zeros(len(panel.yields) - 1)))
    fixed, parameters = dict(model.fixed), model.all_parameters(len(panel.maturities), means=True)

    def elements(role: str) -> list[tuple[str, str, int]]:
        chosen = (p for p in parameters if p.role == role)
        return [
            (p.name, x, i) for p in chosen for i, x in enumerate(element_names(p.name, p.shape))
        ]

    yield from _pegged_yields(model, panel)
    weak = []
    pairs = list(zip(elements("speed"), elements("level"), strict=False))
    if isinstance(model, Gaussian):
        # Where the speeds are a matrix, its slowest eigenvalue bears on every level.
        pairs = [(("speed", "", 0), ("theta", "theta", 0))] * ("speed" in slow.values)
    for (speed, _, i), (name, label, j) in pairs:
        held = fixed.get(name, (None,))
        lowest = np.ravel(slow.values[speed])[i]
        if held[j % len(held)] is None and lowest * span < _FEWEST_REVERSIONS:
            half_life = np.log(2) / np.ravel(centre.values[speed])[i]
            weak.append(f"{label} (half-life {half_life:.2g} years)")
    if weak:
        yield IdentificationWarning(
            f"Near a unit root: the level {' and '.join(weak)} {verdict}, because {span:.3g} years "
            "of data cannot rule out that the factor hardly reverts. Long forecasts and term "
            "premia depend on it. Try more data, or other priors such as jt.priors.Shrinkage."
        )
    # A user's own model may give the name another meaning.
    persistence = 0.0 if model.errors == "independent" else np.max(centre.persistence)
    monthly = min(float(persistence), np.nextafter(1, 0))
    if monthly > _LASTING or monthly ** (12 * span) > np.exp(-_FEWEST_REVERSIONS):
        yield IdentificationWarning(
            f"The errors hardly revert (half-life {np.log(0.5) / np.log(monthly) / 12:.2g} years, "
            f"in {span:.3g} years of data), so they act as further factors, and the model's curve "
            "and premia may lie far from the yields. Try jt.Gaussian, whose factors need not stay "
            f"positive, or more data. The default prior stops at {MOST_PERSISTENCE:g}."
        )
    if model.tails == "student" and model.factors > 1 and centre.degrees < _WILD_DEGREES:
        yield IdentificationWarning(
            f"The errors are very heavy-tailed ({float(centre.degrees):.2f} degrees of freedom). A "
            "date that the model misses widely may then be fitted at the short end or at the long "
            "end, and a fit can keep to one of the two. Check that another key agrees."
        )
    lowest = np.nanmin(panel.yields)
    is_free = model.shadow_bound and model.shadow_bound.is_free and "lower_bound" not in fixed
    # A bound that is far below moves the yields too little for them to place it.
    if is_free and lowest > max(float(centre.lower_bound), 0.0) + _NEAR_BOUND:
        yield IdentificationWarning(
            f"The lower bound {verdict}, because no yield comes below {lowest:.2%}. Fix it, or "
            "drop it."
        )
    yield from fragile_inversion(model, centre, panel.maturities)
    if model.transition_law == "moment-matched":
        yield ApproximationWarning(
            "This model's transition law is not known, so the result is that of a moment-matched "
            "one, with the exact mean and variance. Its error shrinks with the time step."
        )
