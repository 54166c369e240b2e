"""Chains on the small panel that have yet to be warmed up, as a batch of one."""

import numpy as np

import jaxterm as jt
from jaxterm._runtime.batching import as_batch
from jaxterm.mcmc.adaptation import start_chains
from jaxterm.mcmc.design import Blueprint
from jaxterm.mcmc.search import find_candidates
from jaxterm.mcmc.target import padded
from jaxterm.mcmc.warm_up import WarmUp
from tests import small

SEEDS = np.zeros((1, 2), np.uint32)


def at_best_candidate(model, moved=lambda candidate: candidate):
    """The targets, the state of warm-up, and the table of candidates."""
    targets = as_batch(padded(jt.Target(model, small.panel())))
    candidates, design = find_candidates(SEEDS, targets, 32), Blueprint.likely(targets)
    chains = start_chains(SEEDS, targets, moved(candidates.ranked(0)), 4, design)
    return targets, WarmUp.of(targets, design, chains), candidates
