"""JAX's private names are in one file, and jaxterm works without them."""

import re

from jaxterm._runtime import private
from tests.runtime.processes import ROOT, run

PRIVATE = re.compile(
    r"\bjax(\.\w+)*\._(?!_)|from jax\b\S* import .*\b_(?!_)|\bjaxlib\.\w|(from|import) jaxlib"
)
WITHOUT = """
import equinox, jax, jax.extend.backend, jaxlib.xla_client, numpy as np, optax
from jax._src import core, xla_bridge

names = [(core, "trace_state_clean"), (xla_bridge, "backends_are_initialized")]
names += [(jaxlib.xla_client, "make_cpu_client")]
hidden = [(module, name, vars(module).pop(name)) for module, name in names if name in vars(module)]
del jax.extend.backend.get_compile_options
import jaxterm as jt
# JAX itself needs them.
for module, name, value in hidden:
    setattr(module, name, value)

from jaxterm._runtime import compiling, private, single_thread

assert private._trace_state_clean is private._backends_are_initialized is None
assert not single_thread.is_offered()
bessel = compiling.large_jit(jt.special.log_bessel_i)
print(bessel(0.5, 1.0), jax.jit(lambda: bessel(0.5, 1.0))())
"""


def test_no_other_file_names_the_insides_of_jax():
    sources = (ROOT / "jaxterm").rglob("*.py")
    found = [path.relative_to(ROOT) for path in sources if PRIVATE.search(path.read_text())]
    assert [path.as_posix() for path in found] == ["jaxterm/_runtime/private.py"]


def test_this_jax_has_them_all():
    """If not, jaxterm is slower than it could be, and `private.py` needs the new name."""
    assert None not in [private._trace_state_clean, private._backends_are_initialized]
    assert private.new_cpu_device() is not None


def test_the_import_and_a_cached_computation_work_without_them(tmp_path):
    values = run(WITHOUT, XDG_CACHE_HOME=tmp_path, PJRT_NPROC=8)
    assert len(values) == 2 and list(tmp_path.glob("jaxterm/code_*"))
    assert all(abs(float(x) + 0.06435199107353183) < 1e-13 for x in values)  # sqrt(2 / pi) sinh 1
