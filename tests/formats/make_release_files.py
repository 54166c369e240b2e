"""How the files in c146f1d/ were made. They stand for users' files, so are never made again.

It runs only on that commit: `PYTHONPATH=its/checkout python make_release_files.py fits studies ...`
"""

import gzip
import json
import sys
import warnings
from pathlib import Path

import calls
import jax
import numpy as np

import jaxterm as jt
from jaxterm import priors
from jaxterm.storage.schema import to_recipe

FOLDER = Path(__file__).parent / "c146f1d"


_TWO = {"kappa": [0.1, 1.5], "theta": [0.02, 0.03], "sigma": [0.05, 0.08], "kappa_q": [0.05, 1.1]}
_ONE = {name: values[0] for name, values in _TWO.items()}
# A model, its prior, and the values about which its draws scatter; the rest are 0.1.
FITS = {
    "cir_with_options": (
        jt.CIR(2, shift="free", drift_q="free", feller=True, first_state=(0.02, 0.01)),
        {
            "kappa": priors.Gamma(2, [4, 1]),
            "noise": priors.OnSquare(priors.TruncatedInverseGamma(2, 1e-6, 1e-3)),
            "joint": [priors.Shrinkage(0.99, 0.5), priors.Rank([1, 5])],
        },
        _TWO | {"shift": -0.005, "drift_q": [0.003, 0.04]},
    ),
    "vasicek_correlated": (jt.Vasicek(2, correlated=True), {}, _TWO | {"drift_q": 0.002}),
    "affine": (jt.Affine(1, 2), {}, _TWO | {"theta": 0.02, "theta_q": 0.03, "shift": 0.01}),
    "observed": (jt.Observed(jt.CIR(), conditional=True), {}, _ONE),
    "error_free": (jt.CIR(noise=[None, 0, 0], fixed={"kappa_q": 0.05}), {}, _ONE),
    "noise_groups": (jt.Vasicek(noise=["a", "b", "b"], transition="euler"), {}, _ONE),
    "own": (*calls.OWN["own"].values(), {"kappa": 0.5, "sigma": 0.01, "premium": 0.002}),
}


def fits(*names):
    """The draws are given and not sampled, since any draws will do."""
    for name in names or FITS:
        (model, prior, centre), rng = FITS[name], np.random.default_rng(0)
        panel = calls.panel(slice(1 if name == "observed" else None))
        values, centre = {}, {"noise": 1e-3, "drift": 0.002} | centre
        for p in model.all_parameters(len(panel.maturities)):
            spread = 0.0 if p.name in dict(model.fixed) else 0.05
            values[p.name] = centre.get(p.name, 0.1) * rng.lognormal(0, spread, (2, 12, *p.shape))
        params = jax.vmap(jax.vmap(model.assemble))(values)
        draws = params.values | jax.vmap(jax.vmap(model.derived))(params)
        fit = jt.Fit(
            model=model,
            prior=prior,
            panel=panel,
            key=jax.random.key(3),
            method="transport",
            draws=jax.device_get(draws),
            states=rng.uniform(0.01, 0.03, (2, 12, len(panel.yields), model.factors)),
            stats={"divergent": np.zeros((2, 12))},
            modes=(),
            thin=1,
            seconds={},
        )
        _save(name, fit)


def _save(name, fit):
    path = FOLDER / "fits" / f"{name}.nc"
    fit.save(path)
    summary = fit.summary()
    results = {f"draws.{name}": x for name, x in fit.draws.items()}
    results |= {"rows": list(summary.index), "columns": list(summary.columns), "summary": summary}
    if not isinstance(fit.model, jt.Observed):
        results["term_premium"] = fit.term_premium([2, 10]).summary().drop(columns="converged")
    path.with_suffix(".nc.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()
    np.savez(path.with_suffix(".npz"), last_factors=fit.states[:, :, -1], **results)


def descriptions():
    lines = (json.dumps([name, to_recipe(x)]) + "\n" for name, x in calls.described().items())
    (FOLDER / "descriptions.jsonl").write_text("".join(lines))


def checkpoints(*names):
    for name in names or calls.CHECKPOINTS:
        folder = FOLDER / "checkpoints" / name
        fit = calls.sample(name, folder)
        pieces = sorted(folder.glob("*.npz"), key=lambda piece: piece.stat().st_mtime_ns)
        np.savez(
            folder.with_suffix(".npz"),
            **{f"draws.{name}": x for name, x in fit.draws.items()},
            last_factors=fit.states[:, :, -1],
            thin=fit.thin,
            converged=fit.converged,
            pieces_in_order=[piece.name for piece in pieces],
        )
        if name == "vasicek":
            _save("sampled", fit)


def studies(*names):
    for name in names or calls.STUDIES:
        folder = FOLDER / "studies" / name
        calls.study(name, folder)
        (folder / "0000-000000002.npz").unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtermWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
