"""nutpie's NUTS with a low-rank metric on jaxterm's own density, started at a posterior draw."""

import time
from collections.abc import Callable

import jax
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

import jaxterm as jt
from jaxterm._runtime.compiling import OLD_EMITTERS, ONE_THREAD, compiler_options
from jaxterm.inference.diagnostics import describe
from jaxterm.inference.draws import as_columns, named_draws


def nutpie_rate(fit: jt.Fit, tune: int = 800, draws: int = 1000) -> float:
    """The smallest bulk ESS a second of one chain after its warm-up, over the fit's quantities."""
    target = jt.Target(fit.model, fit.panel)
    start = np.asarray(target.unconstrain(jax.tree.map(lambda x: x[0, -1], fit.params)))
    # It gets the options that jaxterm's own programs have.
    lowered = jax.jit(jax.value_and_grad(target.log_density)).lower(start)
    gradient, times = lowered.compile(compiler_options(OLD_EMITTERS, ONE_THREAD)), []

    def density(position: np.ndarray) -> tuple[float, np.ndarray]:
        times.append(time.perf_counter())
        value, slope = gradient(position)
        return float(value), np.array(slope)

    def make_keeper(*_: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        return lambda position: {"position": np.array(position)}

    kept = [np.dtype(float)], [start.shape], ["position"]
    model = from_pyfunc(
        len(start), lambda: density, make_keeper, *kept, make_initial_point_fn=lambda _: start
    )
    options = {"chains": 1, "seed": 1, "progress_bar": False, "low_rank_modified_mass_matrix": True}
    trace = nutpie.sample(model, tune=tune, draws=draws, **options)
    seconds = times[-1] - times[-int(trace.sample_stats.n_steps.sum())]
    quantities = named_draws(target.space, trace.posterior.position.to_numpy())[0]
    return describe(as_columns(quantities)[1]).ess_bulk.min() / seconds
