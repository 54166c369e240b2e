"""What an estimate holds, and all that its figures and its report need."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxterm.data.panel import Panel
from jaxterm.deferred import DataFrame, pd
from jaxterm.errors import ConvergenceWarning, warn
from jaxterm.inference.draws import as_columns
from jaxterm.models import Model, Params
from jaxterm.models.validation import issue
from jaxterm.results.cautions import estimate_cautions
from jaxterm.results.display import Printable, setup_text
from jaxterm.storage.record import ReadOnly


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EstimateValues(ReadOnly, Printable):
    """A maximum of a likelihood, with standard errors.

    Attributes:
        se: standard errors from the Hessian, read like `params`, with derived values too.
        sandwich_se: those that still hold if the likelihood is only a quasi-likelihood
            (White, 1982). None for `jt.mle`.
        status: `"converged"`, `"boundary"` (the likelihood is flat towards the edge of some
            parameter's range), `"not converged"` or `"failed"`.
        message: the status in words, with what to try.
    """

    model: Model
    panel: Panel
    params: Params
    derived: dict[str, Float[np.ndarray, "..."]]
    se: Params
    sandwich_se: Params | None
    loglik: float
    status: str
    message: str

    @property
    def converged(self) -> bool:
        """Whether this is an interior maximum, so that the standard errors have their meaning."""
        return self.status == "converged"

    @property
    def cautions(self) -> tuple[Warning, ...]:
        """What convergence cannot vouch for, such as a level that the data hardly set."""
        return estimate_cautions(
            self.model, self.panel, Params(self.params.values | self.derived), self.se
        )

    def summary(self) -> DataFrame:
        """A row for each parameter and derived value. Warns of a poor status and of `cautions`."""
        self.warn_if_unconverged()
        issue(self.cautions)
        return self._table()

    @property
    def _estimator(self) -> str:
        return "ML" if self.sandwich_se is None else "QML"

    def _table(self) -> DataFrame:
        values = self.params.values | self.derived
        errors = {"se": self.se, "sandwich_se": self.sandwich_se}
        tables = {"estimate": values} | {name: x.values for name, x in errors.items() if x}
        labels, columns = as_columns(
            {n: np.array([[t[n] for t in tables.values()]]) for n in values}
        )
        return pd.DataFrame(columns[0].T, pd.Index(labels, name="parameter"), list(tables))

    def warn_if_unconverged(self) -> None:
        """Issue a `ConvergenceWarning` with the message, unless the status is converged."""
        if not self.converged:
            warn(ConvergenceWarning(self.message))

    def _account(self) -> tuple[str, DataFrame, list[object]]:
        headline = (
            f"{self._estimator} estimate of {setup_text(self.model, self.panel)}, {self.status}, "
            f"log likelihood {self.loglik:.3f}"
        )
        return headline, self._table(), [self.message, *self.cautions]
