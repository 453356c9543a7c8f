"""Sweep from loose caps to impossible ones, and count the steps that end with neither a plan nor a proof.

    python benchmarks/tight.py [CASE ...] [--steps N] [--workers N]

The options are the defaults, but for a `bound_time` of 3 s: the gap of a plan does not matter here.
"""

import argparse
import logging
import time

import numpy as np
from measuring import header, row

import carbonplan as cp
import cases

CASES = ["ieee39", "pglib:162_ieee_dtc:1", "pglib:24_ieee_rts:1:12"]


def sweeps(names: list[str], steps: int = 20, workers: int | None = None) -> None:
    logging.disable(logging.WARNING)
    header(["Case"], ["Plans", "Proved impossible", "Undecided", "Tightest cap met", "Seconds"])
    for name in names:
        n, began = cp.read(name) if name == "ieee39" else cases.load(name), time.time()
        del n.buses["co2_intensity_max"]
        table = cp.sweep(n, np.linspace(0.05, 1.0, steps), workers=workers, bound_time=3)
        planned, impossible = table["objective"].notna(), table["status"] == "infeasible"
        counts = [(each.sum(), "d") for each in (planned, impossible, ~planned & ~impossible)]
        row(f"`{name}`", *counts, (table["cap"][planned].min(), ".2f"), (time.time() - began, ".0f"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    sweeps(arguments.cases, arguments.steps, arguments.workers)
