"""Rank all zones of `usa8_year`, without its caps, for a campus of 500 MW at 90 %, by one command.

python benchmarks/campus.py [FOLDER] [FLAG ...]
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measuring import alone, header, row

import carbonplan as cp
import cases
from carbonplan.cli import main
from carbonplan.graph.editing import drop_limits

CANDIDATES = "name,like,capital_cost,max_hours\nwind,onwind,150000,\nsun,solar,80000,\nbattery,,110000,4\n"


def plain(case: Path) -> dict[str, float]:
    return {"seconds": cp.optimize(cp.read(case)).seconds["total"]}


def sited(case: Path, folder: Path, flags: list[str]) -> dict[str, float]:
    (table := case.with_name("candidates.csv")).write_text(CANDIDATES)
    campus = ["--load", "500", "--clean-share", "0.9", "--candidates", str(table)]
    with contextlib.redirect_stdout(sys.stderr):
        main(["site", str(case), *campus, "-o", str(folder), *flags])
    return {"seconds": json.loads((folder / "summary.json").read_text())["seconds"]["total"]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        n, case = cases.load("usa8_year"), Path(scratch, "usa8.nc")
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        drop_limits(n)
        n.export_to_netcdf(case)
        solve, study = alone(plain, case)["seconds"], alone(sited, case, folder, sys.argv[2:])
        sites = pd.read_csv(folder / "sites.csv")
    best, took = sites.iloc[0], study["seconds"]
    header(["Best site", "Builds"], ["Cost per MWh", "Estimate", "Ranked", "Study, s", "Plain solve, s", "Peak MB"])
    figures = (best["cost_per_mwh"], ".1f"), (best["estimate"], ".1f"), (sites["rank"].count(), "d")
    row(best["bus"], best["built"], *figures, (took, ".0f"), (solve, ".0f"), (study["megabytes"], ",.0f"))
