import argparse
import inspect
from dataclasses import fields

import jaxterm as jt
from jaxterm.cli import main
from jaxterm.cli.data_options import read_panel
from jaxterm.cli.flags.data import add_data_options
from jaxterm.data.reading.options import Options
from tests.data.sample import assert_is_sample, rows, text


def parse(*arguments):
    parser = argparse.ArgumentParser()
    add_data_options(parser)
    return parser.parse_args(map(str, arguments))


def test_every_keyword_has_a_flag():
    keywords = set(inspect.signature(jt.read_yields).parameters) - {"source", "known_until"}
    assert keywords == set(vars(parse("file"))) - {"file"} == {f.name for f in fields(Options)}


def test_flags_reach_the_reader(write, recwarn):
    path = write(text(rows(["bill", "1Y", "10Y"], missing="tbd", scale=100), "\t"))
    flags = "--columns bill=3M,*Y --missing tbd --units bp --dt 1/261 --separator tab"
    assert_is_sample(read_panel(parse(path, *flags.split(), "--maturities", "3M,1,10Y")))


def test_inspect_shows_what_was_read_and_left_out(write, capsys):
    path = write(text(rows(["DGS3MO", "[red]x\x1b[2J", "DGS10"])) + "Source: us\n")
    assert main(["inspect", str(path)]) == 0
    output = capsys.readouterr().out
    for part in ("2024-01-11 to 2024-01-16", "1/261", "par yields", "'DGS10'", "line 6", "[red]x"):
        assert part in output
    assert "\x1b" not in output


def test_inspect_names_the_flag_that_settles_a_doubt(write, capsys):
    assert main(["inspect", str(write(text(rows(["3", "12", "120"]))))]) == 2
    error = capsys.readouterr().err
    assert "--maturity-unit months" in error
    assert error.count("\n") == 1
