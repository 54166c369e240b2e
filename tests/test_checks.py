"""Keys, and text that comes from elsewhere and goes to a terminal or a spreadsheet."""

import csv
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.checks import as_floats
from jaxterm.keys import as_key
from jaxterm.storage.atomic import write_csv


@pytest.mark.parametrize("seed", [0, 7, -1, 2**32, 2**63 - 1, -(2**63), np.int8(-3)])
def test_a_seed_that_jax_takes_gives_the_key_of_jax(seed):
    assert as_key(seed) == jax.random.key(int(seed))


@pytest.mark.parametrize("seed", [2**63, 2**64 - 1, np.uint64(2**64 - 2)])
def test_every_unsigned_seed_gives_the_key_of_its_bits(seed):
    assert jax.random.key_data(as_key(seed)).tolist() == list(divmod(int(seed), 2**32))


@pytest.mark.parametrize("seed", [2**64, -(2**63) - 1, 10**5000, 1.0, np.timedelta64(1)], ids=type)
def test_other_seeds_are_refused(seed):
    with pytest.raises(jt.InputError, match="key"):
        as_key(seed)


@pytest.mark.parametrize(
    "value", [np.timedelta64(6, "M"), [np.datetime64("2020-01")], 10**400, 1j], ids=type
)
def test_what_is_no_real_number_is_never_taken_for_one(value):
    with pytest.raises(jt.InputError, match="real numbers"):
        as_floats(value, "x")


@pytest.mark.parametrize("kind", [jt.InputError, jt.DataWarning, jt.ConvergenceWarning])
def test_messages_spell_out_control_characters_and_keep_other_text(kind):
    error = kind("a\x1b[2J\r\n\x07\x9b\u202e\udcff Zürich 金利\u3000C:\\x")
    expected = r"a\x1b[2J\r\n\x07\x9b\u202e\udcff" + " Zürich 金利\u3000C:\\x"
    assert str(error) == str(pickle.loads(pickle.dumps(error))) == expected


@pytest.mark.parametrize("read", [jt.load, jt.read_yields])
def test_the_name_of_a_file_stays_text_in_an_error(read, tmp_path):
    with pytest.raises(jt.InputError) as caught:
        read(tmp_path / "\x1b]0;title\x07.csv")
    assert r"\x1b]0;title\x07.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("label", "written"),
    [
        *((x, x) for x in ("a\r=1+1", "a\n=1+1", "a\r\n@b", 'a",=1', "kappa[0]", "a-b")),
        *((x, "'" + x) for x in ("=1+1", "+1", "-1", "@a", " =1", "\r=1", "\uff1d1")),
        ("a;=1+1", "a;'=1+1"),
        ("a\t=1+1", "a\t'=1+1"),
    ],
)
def test_a_label_stays_one_cell_of_text_wherever_it_stands(label, written, tmp_path):
    def rows(frame):
        write_csv(frame, tmp_path / "t.csv")
        with open(tmp_path / "t.csv", newline="", encoding="utf-8") as file:
            return list(csv.reader(file))

    frame = pd.DataFrame({"x": [-0.1], "y": [np.nan]}, pd.Index(["row"], name="name"))
    assert rows(frame.rename(index={"row": label}))[1:] == [[written, "-0.1", ""]]
    assert rows(frame.rename(columns={"x": label}))[0] == ["name", written, "y"]
    assert rows(frame.rename_axis(label))[0] == [written, "x", "y"]
    assert rows(frame.assign(y=pd.Categorical([label])))[1:] == [["row", "-0.1", written]]
