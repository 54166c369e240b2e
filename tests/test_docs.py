"""The Python blocks of each docs page run, in order, in one namespace.

A block fenced as ```py instead of ```python is shown but not run, for one that needs a user's file
or a cluster. The pages in `SLOW` are among the slow tests, and those in `LONG` are left to
`make validate`.
"""

import re
from pathlib import Path

import pytest

from tests.interface import BLOCK, pages
from tests.marks import slow_but

ROOT = Path(__file__).parents[1]
PAGES = pages(ROOT)

EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text())]
SLOW, LONG = ("custom-estimators", "researcher"), ("custom-models", "economist", "forecasts")
QUICK = [page for page in EXAMPLES if not page.name.startswith(SLOW + LONG)]
VALIDATED = [page for page in EXAMPLES if page.name.startswith(LONG)]


@pytest.mark.parametrize(
    "page", slow_but(EXAMPLES, *QUICK, validate=VALIDATED), ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(
        compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"), {"__name__": "docs"}
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []
