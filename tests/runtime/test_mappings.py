"""A process drops its compiled programs before the system's limit on mappings can abort it."""

import sys

import pytest

from tests.runtime.processes import run

SCRIPT = """
import tempfile, pathlib, numpy as np, jaxterm as jt
from jaxterm._runtime import cache
from jaxterm._runtime.compiling import large_jit

def in_use():
    return cache._IN_USE.read_bytes().count(b"\\n")

double = large_jit(lambda x: (2 * x).sum())
double(np.ones(1))
before = in_use()
for size in range(2, 30):
    double(np.ones(size))
full = in_use()
with tempfile.TemporaryDirectory() as folder:
    cache._ALLOWED = pathlib.Path(folder, "limit")
    cache._ALLOWED.write_text(str(3 * full))
    cache.make_room_to_compile()
    assert in_use() > (before + full) / 2
    cache._ALLOWED.write_text(str(full))
    cache.make_room_to_compile()
    assert in_use() < (before + full) / 2
print(double(np.ones(3)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the limit")
def test_programs_are_dropped_near_the_limit_and_compiled_again():
    assert run(SCRIPT) == ["6.0"]
