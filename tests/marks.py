"""Sharing the cases of a test among `make test`, `make test-slow` and `make validate`.

A case with the mark `validate` runs under `make validate` alone, even if it is also `slow`.
"""

import pytest


def slow_but(cases, *quick, validate=()):
    """The `quick` cases as they are, those in `validate` so marked, and the rest marked slow."""
    return [
        x
        if x in quick
        else pytest.param(x, marks=pytest.mark.validate if x in validate else pytest.mark.slow)
        for x in cases
    ]


def validate_but(cases, *kept):
    """The `kept` cases as they are, and the rest marked for `make validate`."""
    return slow_but(cases, *kept, validate=cases)
