"""A model whose factors are themselves the data."""

from collections.abc import Collection
from typing import Any, NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxterm.errors import InputError
from jaxterm.models.diffusion_model import DiffusionModel
from jaxterm.models.errors.measurement import Measurement
from jaxterm.models.errors.residuals import Equation
from jaxterm.models.families.gaussian import Gaussian
from jaxterm.models.observables.observable import ZeroYields
from jaxterm.models.parameters import Parameter, Params
from jaxterm.models.processes.diffusion import Diffusion
from jaxterm.models.processes.loadings import Loadings
from jaxterm.models.processes.process import Measure, State
from jaxterm.shapes import ByMaturity, Elements, Key, Named


class Observed(DiffusionModel):
    """`model` for a panel whose columns are its factors, seen without error.

    With one factor the column is the short rate. The columns' maturities only label them. Such
    data say nothing of the pricing measure, so only the physical parameters remain.

    Args:
        model: such as `CIR()`, `Vasicek()` or `Affine.a1_3()`. Its `transition` and `fixed` apply,
            and so does `volatility="moving"`.
        conditional: whether to take the first date as given, rather than as a draw from the
            stationary law.
    """

    model: DiffusionModel
    conditional: bool = eqx.field(static=True)

    def __init__(self, model: DiffusionModel, *, conditional: bool = False) -> None:
        if not isinstance(model, DiffusionModel) or isinstance(model, Observed):
            raise InputError(f"Observed takes a model such as jt.CIR(), not {model!r}.")
        model, stated = model.settled(), model.volatility_law
        if not model.with_laws(volatility="constant").has_plain_yields:
            raise InputError(
                "Observed series have no errors, observable or lower bound; drop those options."
            )
        if isinstance(model, Gaussian):
            raise InputError("This model's state is made of yields; use Vasicek or Affine(0, m).")
        if getattr(model, "first_state", None):
            raise InputError("An observed first date needs no first_state; use conditional=True.")
        self.model, self.transition, self.fixed = model, model.transition, model.fixed
        self.bound, self.conditional = model.bound, bool(conditional)
        self.factors, self.square_root_factors = model.factors, model.square_root_factors
        self.equations = (Equation(ZeroYields(), Measurement((None,) * model.factors)),)
        self.volatility_law, self.undecided = stated, ()
        stated.check(self, self.measurement)

    @property
    def first_date_given(self) -> bool:
        return self.conditional

    @property
    def follows_diffusion(self) -> bool:  # type: ignore[override]
        """Whether the model that it wraps does."""
        return self.model.follows_diffusion

    @property
    def draws_from_diffusion(self) -> bool:  # type: ignore[override]
        """Whether the model that it wraps does."""
        return self.model.draws_from_diffusion

    def with_transition(self, transition: str) -> Self:
        changed = super().with_transition(transition)
        object.__setattr__(changed, "model", self.model.with_transition(transition))
        return changed

    def transition_logpdf(
        self, params: Params, previous: State, current: State, dt: Elements
    ) -> Elements:
        return self.model.transition_logpdf(self._completed(params), previous, current, dt)

    def draw_transition(self, key: Key, params: Params, state: State, dt: Elements) -> State:
        return self.model.draw_transition(key, self._completed(params), state, dt)

    def parameters(self, named: Collection[str] = ()) -> tuple[Parameter, ...]:
        return tuple(p for p in self.model.parameters(named) if p.role != "pricing")

    def assemble(self, values: Named) -> Params:
        return self.model.assemble(values)

    def coordinates(self, params: Params, names: Collection[str]) -> dict[str, Elements]:
        return self.model.coordinates(self._completed(params), names)

    def derived(self, params: Params) -> dict[str, Elements]:
        process = self.diffusion(params, "physical")
        values = {"drift": process.drift, "half_life": np.log(2) / process.speeds()}
        if bounded := self.square_root_factors:
            values["q"] = process.square_root(bounded).shape - 1
        return values

    def floor(self, name: str, earlier: Named) -> Elements | None:
        return self.model.floor(name, earlier)

    def feller_floor(self, name: str, earlier: Named) -> Elements | None:
        return self.model.feller_floor(name, earlier)

    def lowest_yield(self) -> float:
        return self.model.lowest_yield() if self.factors == 1 else -np.inf

    def diffusion(self, params: Params, measure: Measure) -> Diffusion:
        """The physical diffusion, which under the pricing measure means no price of risk."""
        return self.model.diffusion(self._completed(params), "physical")

    def loadings(self, params: Params, maturities: ByMaturity) -> Loadings:
        if len(maturities) != self.factors:
            raise InputError(
                f"An Observed model describes its {self.factors} series, not {len(maturities)} "
                "maturities. For yields, give the estimates and a kappa_q to the model it wraps."
            )
        if self.factors > 1:
            return Loadings(jnp.zeros(self.factors), jnp.eye(self.factors))
        process = self.diffusion(params, "physical")
        return Loadings(process.shift + jnp.zeros(1), process.rate_weights[None])

    def term_premium(
        self, params: Params, factors: Any, maturities: Any, *, convexity: bool = True
    ) -> NoReturn:
        """Refused, since it needs a pricing measure."""
        raise InputError(
            "Observed factors say nothing of bond prices, so this model gives no term premia. Fit "
            "the model itself to yields of several maturities."
        )

    def _completed(self, params: Params) -> Params:
        """With zeros for the pricing parameters; of those, a physical diffusion reads the shift."""
        pricing = [p for p in self.model.parameters() if p.role == "pricing"]
        zeros: dict[str, Any] = {p.name: np.zeros(p.shape) for p in pricing}
        return Params(zeros | params.values)
