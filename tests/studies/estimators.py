"""Cheap estimators for testing the machinery, importable by workers and study files."""

import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np


def noisy_mean(key, panel):
    return {"theta": (panel.yields.mean()[None], jnp.full(1, 0.01)), "draw": jax.random.normal(key)}


def fails_when_high(key, panel):
    if panel.yields.mean() > 0.06:
        raise ValueError("too high")
    return {"level": panel.yields.mean()}


def logged(key, panel):
    """Notes each call in the file $CALL_LOG, then takes a moment."""
    value = float(np.mean(panel.yields))
    with Path(os.environ["CALL_LOG"]).open("a") as log:
        print(os.getpid(), value, file=log)
    time.sleep(0.05)
    return {"level": value}


def premium(model, params, states):
    return {"tp10": model.term_premium(params, states[-1], [10.0])[0], "last": states[-1]}
