"""The examples that start from the demo's saved fit, run on a fit that needs no sampling."""

import dataclasses
import re
import shlex
import warnings

import matplotlib.pyplot as plt
import pytest

import jaxterm as jt
from jaxterm.cli import main
from tests.fits import cir_fit
from tests.test_docs import ROOT


class MyModel(jt.CIR): ...


@pytest.mark.parametrize("page", ["results.md", "storage.md"])
def test_examples_run(page, tmp_path, monkeypatch):
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("arviz")
    monkeypatch.chdir(tmp_path)
    fit = cir_fit(spread=0.1)
    fit.save("demo-output/fit.nc")
    dataclasses.replace(fit, model=MyModel(2)).save("mine.nc")
    blocks = re.findall(r"^```(py|sh)\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.M | re.S)
    assert blocks
    namespace = {"__name__": "docs"}
    for language, code in blocks:
        if language == "py":
            exec(code, namespace)
        else:
            assert main(shlex.split(code)[1:]) == 0
    plt.close("all")
