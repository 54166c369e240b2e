"""How long derivatives take to compile, each in a new process with no cache.

A Hessian is set against its gradient, and the quadrature's gradient against the release 72e60b5.
Arguments choose cases.
"""

import json
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxterm as jt
from benchmarks.harness import Report, simplest
from benchmarks.release import ROOT, in_version, release

VALUES = {"kappa": [0.2, 1.0], "theta": [0.03, 0.02], "sigma": [0.05, 0.1], "kappa_q": [0.05, 0.8]}
CASES = ("target", "kalman", "quadrature", "particle")


def density(name: str) -> tuple[Callable, object]:
    """A log density of two-factor CIR on 120 months, and a point."""
    model = simplest(jt.CIR(2))
    params = model.params(**VALUES, noise=1e-3)
    drawn = jt.simulate(model, params, [0.25, 1, 5, 10], 120, 1 / 12, key=0)
    if name != "target":
        return lambda params: jt.loglik(model, params, drawn.panel, name, key=0), params
    target = jt.Target(model, drawn.panel)
    return lambda x: target.log_density(x), np.asarray(target.unconstrain(params, drawn.states))


def measure(name: str, transform: str) -> dict[str, float]:
    function, point = density(name)
    began = time.perf_counter()
    jax.jit(getattr(jax, transform)(function)).lower(point).compile()
    return {"seconds": time.perf_counter() - began}


def main() -> None:
    report = Report("Seconds to trace and compile")
    for name in sys.argv[1:] or CASES:
        gradient, hessian = (
            in_version(ROOT.resolve(), "derivatives", name, transform)["seconds"]
            for transform in ("grad", "hessian")
        )
        title = f"{name}, a Hessian over a gradient, {hessian:.1f} s against {gradient:.1f} s"
        report.at_most(title, hessian / gradient, 3)
        if name == "quadrature":
            with release() as folder:
                old = in_version(folder, "derivatives", name, "grad")["seconds"]
            report.at_most(f"Its gradient over that of 72e60b5, {old:.1f} s", gradient / old, 0.5)
    report.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps([jt.__file__, measure(*sys.argv[2:])]))
    else:
        main()
