"""Independent likelihood, posterior and evidence values for real panels, kept beside the data."""

import json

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
    return case, jt.CIR(factors=case["factors"]), panel
