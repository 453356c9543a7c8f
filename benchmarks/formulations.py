"""The textbook `binary` model with 1, 2, 4 and 8 pieces beside `exact`, by `carbonplan.compare`.

python benchmarks/formulations.py [CASE ...] [--time-limit S]
"""

import argparse
import logging
from importlib.util import find_spec

import pandas as pd
from measuring import header, row

import carbonplan as cp
import cases

CASES = ["pglib:5_pjm:1", "ieee14_hour", "ieee39_hour", "pglib:57_ieee:1"]


def compared(case: str, time_limit: float) -> pd.DataFrame:
    """The rows of `binary` on each solver, and that of `exact`, with each one's share of the premium that is proved."""
    n, options = cases.load(case), {"time_limit": time_limit, "bound_time": 0, "strengthen": False}
    solvers = ["highs", *["gurobi"] * bool(find_spec("gurobipy"))]
    tables = [cp.compare(n, (1, 2, 4, 8), solver_name=solver, **options) for solver in solvers]
    plain = tables[0].query("method == 'opf'")["objective"].item()
    table = pd.concat([*(each.query("method == 'binary'") for each in tables), tables[0].query("method == 'exact'")])
    table["proved"] = (table["lower_bound"] - plain) / (table["objective"].min() - plain)
    return table[table["status"] != "error"].astype(object).replace({pd.NA: None, float("nan"): None})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--time-limit", type=float, default=8)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    figures = {"Pieces": ("segments", "d"), "Integers": ("integers", ",d"), "Nodes": ("nodes", ",d")}
    figures |= {"Solving, s": ("solve_seconds", ".2f"), "Cost": ("objective", ",.0f"), "Proved": ("proved", "z.0%")}
    figures |= {"Over a cap before repair": ("max_cap_excess_before_repair", "z.3f")}
    header(["Case", "Method", "Solver", "Stopped by"], figures)
    for case in arguments.cases:
        for at, run in enumerate(compared(case, arguments.time_limit).to_dict("records")):
            numbers = ((run[name], form) for name, form in figures.values())
            row(f"`{case}`" * (at == 0), run["method"], run["solver"], run["stopped"], *numbers)
