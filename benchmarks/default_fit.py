"""`jaxterm fit` of the default model to 50 years of yields, with its report, from a new process.

Beside it runs the release 72e60b5 with persistent errors, which has no moving volatility.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Report, keep_to_one_core, real_file
from benchmarks.release import RELEASE, ROOT, clean_environment, release

_FLAGS = "--maturities 1,2,3,5,7,10 --start 1972 --end 2022 --quote zero --quiet"
_COMMAND = "import sys; from jaxterm.cli import main; sys.exit(main())"


def seconds_for(arguments: list[str], package: Path = ROOT, **settings: str) -> float:
    """For Python to run with these arguments, and the jaxterm of this folder."""
    began, environment = time.perf_counter(), clean_environment() | {"PYTHONPATH": ""} | settings
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=package, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    keep_to_one_core()
    fit = ["fit", str(real_file("us_gsw_zero_monthly.csv").resolve()), *_FLAGS.split()]
    report = Report("The command, with its defaults")
    helping, importing = (
        min(seconds_for(arguments) for _ in range(5))
        for arguments in (["-m", "jaxterm", "--help"], ["-c", "import pandas"])
    )
    report.at_most(f"--help, {helping:.2f} s, over an import of pandas", helping / importing, 1)
    with tempfile.TemporaryDirectory() as folder, release() as old:
        cache = {"XDG_CACHE_HOME": f"{folder}/cache", "JAXTERM_CACHE": "on"}
        cold, warm = (
            seconds_for(["-m", "jaxterm", *fit, "--out", f"{folder}/{name}"], **cache)
            for name in ("cold", "warm")
        )
        model = ["--model", "gaussian", "--factors", "3", "--errors", "persistent"]
        arguments = ["-c", _COMMAND, *fit, *model, "--out", f"{folder}/old"]
        before = seconds_for(arguments, old, XDG_CACHE_HOME=f"{folder}/old cache")
    print(f"{cold:.0f} s with an empty cache, then {warm:.0f} s. {RELEASE}: {before:.0f} s.")
    report.at_most("With an empty cache, over the release", cold / before, 1)
    report.at_least("With the cache, times sooner than the release", before / warm, 3)
    report.finish()


if __name__ == "__main__":
    main()
