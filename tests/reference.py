"""Independent likelihood, posterior and evidence values for real panels, kept beside the data."""

import json

import numpy as np
import pytest

import jaxterm as jt
from tests.shared_data import FOLDER, data_file


def reference_case(name):
    """The case's record, its model and its panel."""
    path = FOLDER.parent / "reference" / "cir.json"
    if not path.exists():
        pytest.skip("reference/cir.json is absent; it belongs beside the folder JAXTERM_DATA")
    case = next(case for case in json.loads(path.read_text())["cases"] if case["name"] == name)
    options = dict(case["panel"])
    panel = jt.read_yields(data_file("tidy/" + options.pop("file")), **options)
    return case, jt.CIR(factors=case["factors"], errors="independent", volatility="constant"), panel


def assert_matches(fit, case, reference_ess):
    """Means and standard deviations agree within four combined Monte Carlo errors."""
    summary = fit.summary()
    for name, record in case["posterior"].items():
        draws = fit.draws[name].reshape(fit.states.shape[0] * fit.states.shape[1], -1)
        rows = summary[summary.index.str.fullmatch(rf"{name}(\[\d\])?")]
        mean, sd = np.atleast_1d(record["mean"]), np.atleast_1d(record["sd"])
        error = np.sqrt(1 / rows.ess_bulk.to_numpy() + 1 / reference_ess)
        # The reference quotes four figures of a mean and two of a standard deviation.
        assert np.all(np.abs(draws.mean(0) - mean) < 4 * error * sd + 5e-4 * np.abs(mean)), name
        kurtosis = np.mean(((draws - draws.mean(0)) / draws.std(0)) ** 4, axis=0)
        assert np.all(np.abs(draws.std(0) / sd - 1) < 2 * error * np.sqrt(kurtosis - 1) + 0.05), (
            name
        )
