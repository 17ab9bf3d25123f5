"""The full stress run: python tests/stress/run.py [how many] [first seed]"""

import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from stress.judge import judge
from stress.problems import KINDS


def outcome(seed):
    warnings.simplefilter("error", RuntimeWarning)
    try:
        word, detail = judge(seed), ""
    except Exception as error:
        word = "WRONG" if isinstance(error, AssertionError) else "CRASH"
        frame = traceback.extract_tb(error.__traceback__)[-1]
        detail = f"{error!r:.200} in {frame.name}"
    if detail or word == "ConvergenceError":
        print(f"seed {seed} ({KINDS[seed % len(KINDS)]}): {word} {detail}", flush=True)
    return word


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], *["10200", "0"][len(sys.argv) - 1 :]])
    with ProcessPoolExecutor() as pool:
        tally = Counter(pool.map(outcome, range(first, first + count), chunksize=10))
    for word, times in tally.most_common():
        print(f"{times:>7,}  {word}")
    sys.exit(tally["WRONG"] + tally["CRASH"] > 0 or tally["ConvergenceError"] >= count / 1000)
