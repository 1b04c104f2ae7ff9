"""What importing smskew adds to importing statsmodels' MixedLM.

    python examples/benchmarks/import_time.py

The package loads its parts on first use, so the second figure is the one that a script
feels. Bytecode is compiled first, as an install does.
"""

import compileall
import subprocess
import sys
from pathlib import Path

import numpy as np

import smskew

PROGRAM = """
from time import perf_counter
start = perf_counter()
from statsmodels.regression.mixed_linear_model import MixedLM
theirs = perf_counter()
import smskew
bare = perf_counter()
from smskew import *
print(theirs - start, bare - theirs, perf_counter() - theirs)
"""


def main() -> None:
    compileall.compile_dir(Path(smskew.__file__).parent, quiet=1)
    runs = [subprocess.check_output([sys.executable, "-c", PROGRAM]) for _ in range(9)]
    theirs, bare, whole = np.median(np.array([run.split() for run in runs], float), 0)
    print(f"MixedLM {theirs:.2f} s")
    print(f"import smskew adds {bare / theirs:.1%}")
    print(f"with every public name, {whole / theirs:.1%}")


if __name__ == "__main__":
    main()
