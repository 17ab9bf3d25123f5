"""Regression designs beside OptimalDesign's: python tests/benchmarks/regression.py [REX] [KL]

It needs R with that package. Each side starts from the rows. `od_REX` finds a fractional optimum,
to the efficiency that we certify; `od_KL` finds that and a whole-number plan.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import optdesign as od
from literature import BEST_KNOWN, exact_design, quadratic

REPEATS = 3
FASTER = 10  # than od_REX
PEER = """
suppressWarnings(library(OptimalDesign))
rows <- as.matrix(read.table("{path}"))
for (seed in 1:{repeats}) {{
  set.seed(seed)
  seconds <- system.time(found <- {call}, echo = FALSE, track = FALSE))[["elapsed"]]
  cat("found", seconds, format(found$Phi.best, digits = 12), "\\n")
}}
"""


def peer(rows, call):
    """The least time and the median value, over a few seeds. `call` lacks its last bracket."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "rows.txt"), rows)
        code = PEER.format(path=path.as_posix(), call=call, repeats=REPEATS)
        Path(folder, "peer.R").write_text(code)
        command = ["Rscript", Path(folder, "peer.R")]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = np.array([line.split()[1:] for line in lines.splitlines() if "found" in line], float)
    return found[:, 0].min(), np.median(found[:, 1])


def ours(function):
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return min(times), value


def fractional_design(rows, letter):
    """Its value on the peer's scale."""
    k = rows.shape[1]
    value = {"D": od.DOptimal, "A": od.AOptimal}[letter](od.LinearModel(rows)).solve().value
    return np.exp(-value / k) if letter == "D" else k / value


def fractional():
    rows = quadratic(5, 7)
    for letter in "DA":
        mine, value = ours(partial(fractional_design, rows, letter))
        theirs, other = peer(rows, f'od_REX(rows, crit = "{letter}", eff = 0.999999')
        np.testing.assert_allclose(value, other, rtol=2e-6)
        times = f"{mine:.3f} s against {theirs:.3f} s, {theirs / mine:.1f}x faster"
        yield f"7^5 quadratic, {letter}: {times} (goal {FASTER})", theirs >= FASTER * mine


def whole():
    for name, (rows, runs, best) in BEST_KNOWN.items():
        for letter in best:
            mine, value = ours(partial(exact_design, rows, runs, letter))
            theirs, other = peer(rows, f'od_KL(rows, {runs}, crit = "{letter}", rest.max = 50')
            line = (
                f"{name}, {letter}: {value / best[letter]:.1%} in {mine:.2f} s, against "
                f"{other / best[letter]:.1%} in {theirs:.2f} s"
            )
            yield line, mine <= theirs and value >= 0.995 * best[letter]


def main(wanted):
    missed = 0
    for name, cases in {"REX": fractional, "KL": whole}.items():
        for line, met in cases() if name in wanted or not wanted else ():
            missed += not met
            print(line + ("" if met else "; MISSED"), flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
