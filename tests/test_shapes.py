"""Arrays in signatures have shapes, and the tests would notice a wrong one."""

import ast
from pathlib import Path

import numpy as np

import jaxterm as jt
from jaxterm.models.observations import Observations
from jaxterm.models.paths import path_logpdf
from tests import shape_checks, small


def test_no_signature_has_an_array_without_a_shape():
    bare = []
    for path in Path(jt.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            hint = getattr(node, "annotation" if isinstance(node, ast.arg) else "returns", None)
            parts = list(ast.walk(hint)) if hint else []
            shaped = [x.elts[0] for x in parts if isinstance(x, ast.Tuple) and _is_shape(x)]
            if any(getattr(x, "id", "") == "Array" and x not in shaped for x in parts):
                bare.append(f"{path.name}:{node.lineno}")
    assert bare == []


def _is_shape(pair):
    return len(pair.elts) == 2 and isinstance(getattr(pair.elts[1], "value", None), str)


def test_axes_that_disagree_are_noticed():
    data, level = Observations.of(small.panel()), np.full((1, small.DATES), 0.03)
    path_logpdf(small.CIR, small.TRUTH, data, level, np.log(level))
    assert not shape_checks.MISMATCHES
    Observations.from_arrays(np.ones((4, 2)), np.ones((2, 1)), np.ones(()))
    assert any("maturities is float64(2, 1)" in text for text in shape_checks.MISMATCHES)
    shape_checks.MISMATCHES.clear()
