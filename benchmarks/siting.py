"""Time siting studies against a default solve, and check them against sites solved from scratch.

python benchmarks/siting.py [eight] [tight] [scratch] [screening] [scigrid]
"""

import logging
import sys
import time

import pandas as pd
import pypsa
from measuring import header, row

import carbonplan as cp
import cases
from carbonplan.graph.tables import Tables
from carbonplan.studies.screening import NewLoad

LOAD, CAP, EIGHT = 200, 0.45, ["3", "8", "15", "16", "20", "23", "26", "29"]
TIGHT_CAP, TIGHT = 0.3, ["3", "8", "16", "20", "23", "26", "28", "29"]


def timed(name: str, n: pypsa.Network, cap: float = CAP, **study: object) -> pd.DataFrame:
    began = time.time()
    cp.optimize(n.copy(), bound_time=10)
    solve, began = time.time() - began, time.time()
    table = cp.site(n, LOAD, cap, **study)
    took = time.time() - began
    row(
        name,
        (cap, ".2f"),
        (solve, ".0f"),
        (took, ".0f"),
        (took / solve, ".1f"),
        f"{table['objective'].notna().sum()} of {len(table)}",
        ((table["status"] == "no_solution").sum(), "d"),
    )
    return table


def from_scratch(bus: str | None) -> float:
    n = cp.read("ieee39")
    if bus is not None:
        NewLoad.of(Tables(n), LOAD, None, 0.0, cap=CAP, budget=None, clean_share=None, hydrogen=False).add_to(n, bus)
    return cp.optimize(n, bound_time=0).objective or float("nan")


def main() -> None:
    logging.disable(logging.WARNING)
    parts = sys.argv[1:] or ["eight", "tight", "scratch", "screening", "scigrid"]
    header(["Study"], ["Cap, t/MWh", "Default solve, s", "Study, s", "Ratio", "With a plan", "Undecided"])
    if "scigrid" in parts:
        timed("Top 10 of `scigrid_de_day`", cases.load("scigrid_de_day"), top=10)
    if "tight" in parts:
        timed("Eight sites on `ieee39`", cp.read("ieee39"), TIGHT_CAP, buses=TIGHT)
    if "eight" in parts:
        added = timed("Eight sites on `ieee39`", cp.read("ieee39"), buses=EIGHT).set_index("bus")["added_cost"].dropna()
        if "scratch" in parts:
            over = added / (pd.Series({bus: from_scratch(bus) for bus in added.index}) - from_scratch(None)) - 1
            print(f"\nAdded costs against those from scratch: {over.min():+.2%} to {over.max():+.2%}.")
    if "screening" in parts:
        every = cp.site(cp.read("ieee39"), LOAD, CAP, top=38, bound_time=0)
        places = every["estimate"].rank(method="first")[:3].astype(int).tolist()
        print(f"\nOf {len(every)} sites solved, the best three have the places {places} in the screening.")


if __name__ == "__main__":
    main()
