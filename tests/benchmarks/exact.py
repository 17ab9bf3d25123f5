"""Whole-number plans beside OptimalDesign's od_KL: python tests/benchmarks/exact.py

It needs R with that package. Each side starts from the rows, and finds the fractional optimum too.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from literature import BEST_KNOWN, exact_design

REPEATS = 3
PEER = """
suppressWarnings(library(OptimalDesign))
rows <- as.matrix(read.table("{path}"))
for (seed in 1:{repeats}) {{
  set.seed(seed)
  seconds <- system.time(found <- od_KL(
    rows, {runs}, crit = "{letter}", rest.max = 50, echo = FALSE, track = FALSE
  ))[["elapsed"]]
  cat("found", seconds, found$Phi.best, "\\n")
}}
"""


def peer(rows, runs, letter):
    """The least time and the median value, over a few seeds."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "rows.txt"), rows)
        code = PEER.format(path=path.as_posix(), runs=runs, letter=letter, repeats=REPEATS)
        Path(folder, "peer.R").write_text(code)
        command = ["Rscript", Path(folder, "peer.R")]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = np.array([line.split()[1:] for line in lines.splitlines() if "found" in line], float)
    return found[:, 0].min(), np.median(found[:, 1])


def ours(rows, runs, letter):
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        value = exact_design(rows, runs, letter)
        times.append(time.perf_counter() - start)
    return min(times), value


def main():
    missed = 0
    for name, (rows, runs, best) in BEST_KNOWN.items():
        for letter in best:
            (mine, value), (theirs, other) = ours(rows, runs, letter), peer(rows, runs, letter)
            met = mine <= theirs and value >= 0.995 * best[letter]
            missed += not met
            print(
                f"{name}, {letter}: {value / best[letter]:.1%} in {mine:.2f} s, against "
                f"{other / best[letter]:.1%} in {theirs:.2f} s" + ("" if met else "; MISSED"),
                flush=True,
            )
    return missed


if __name__ == "__main__":
    sys.exit(main())
