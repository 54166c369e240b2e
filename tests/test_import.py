"""What importing jaxterm does to a fresh process."""

import os
import subprocess
import sys


def run(code, **environment):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "PJRT_"))}
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, env=clean | environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_results_are_double_and_the_device_count_can_still_be_set():
    dtype, value, devices = run(
        "import jax, jaxterm as jt\n"
        "jt.CIR(factors=2), jt.Panel([[0.01]], [1], 1.0)\n"
        "jax.config.update('jax_num_cpu_devices', 3)\n"
        "x = jt.special.log_bessel_i(0.5, 1.0)\n"
        "print(x.dtype, float(x), len(jax.devices('cpu')))"
    )
    assert (dtype, devices) == ("float64", "3")
    assert abs(float(value) + 0.06435199107353183) < 1e-13  # log(sqrt(2 / pi) sinh 1)


def test_single_precision_chosen_explicitly_is_refused_with_the_remedy():
    code = (
        "import jaxterm as jt\n"
        "try: jt.qml(jt.CIR(), jt.Panel([[0.01], [0.02]], [1], 1.0))\n"
        "except jt.InputError as error: print(error)"
    )
    assert "JAX_ENABLE_X64," in run(code, JAX_ENABLE_X64="0")
