"""Run every benchmark, each in its own process, on whatever device JAX finds."""

import subprocess
import sys
from pathlib import Path

scripts = [p for p in Path(__file__).parent.glob("[!_]*.py") if '"__main__"' in p.read_text()]
missed = [
    script.stem
    for script in sorted(scripts)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{script.stem}"]).returncode
]
sys.exit(f"Missed a target or failed: {', '.join(missed)}" if missed else 0)
