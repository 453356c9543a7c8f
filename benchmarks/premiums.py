"""Plan for one buyer's clean share, beside the same network without it and two simple methods.

python benchmarks/premiums.py [CASE ...] [--peers] [--lp-limit S] [--bound-time S] [--grids planned,market]

``rts73_buyer_weeks:98@207`` is that case with a target of 98 %, and with the buyer's link at the bus 207.
"""

import argparse
import time
from typing import Any

import peers
import pypsa
from measuring import alone, checked, header, row

import carbonplan as cp
import cases
from carbonplan.pypsa_support import private_copy
from carbonplan.routes.options import Options

CASES = ["usa8_buyer_year", "rts73_buyer_weeks", "rts73_buyer_year"]


def loaded(case: str) -> pypsa.Network:
    rest, _, bus = case.partition("@")
    stem, _, target = rest.partition(":")
    n = cases.load(stem)
    if target:
        n.loads.loc["buyer", "clean_share_min"] = float(target) / 100
    if bus:
        n.links.loc["import", "bus0"] = bus
    return n


def planned(case: str, bound_time: float, grid: str) -> dict[str, Any]:
    n = loaded(case)
    n.buses.loc[n.loads.loc["buyer", "bus"], "project"] = "buyer"
    given = private_copy(n)
    result = cp.optimize(n, bound_time=bound_time, grid=grid)
    figures = {name: getattr(result, name) for name in ("objective", "premium", "premium_range", "uncapped_objective")}
    return figures | {"seconds": result.seconds["total"], "check": checked(given, n) if result.has_plan else "no plan"}


def unlimited(case: str) -> dict[str, Any]:
    return {"seconds": cp.optimize(peers.without_limit(loaded(case))[0]).seconds["total"]}


def by_peer(case: str, lp_limit: float | None) -> dict[str, Any]:
    n, began = loaded(case), time.time()
    cost = peers.in_turns(n) if lp_limit is None else peers.all_imports_unclean(n, lp_limit)
    return {"objective": cost, "seconds": time.time() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--peers", action="store_true", help="run the two simple methods too")
    parser.add_argument("--lp-limit", type=float, default=600, help="seconds for the one LP; 0 leaves it out")
    parser.add_argument("--bound-time", type=float, default=Options.bound_time)
    parser.add_argument("--grids", default="planned", help="planned, market or both, with a comma")
    arguments = parser.parse_args()
    header(["Case", "Method", "Check"], ["Premium", "Proved range", "Seconds", "Without the limit, s", "Peak MB"])
    plain: dict[str, float] = {}
    for case in arguments.cases:
        stem = case.partition("@")[0].partition(":")[0]
        plain[stem] = plain.get(stem) or alone(unlimited, stem)["seconds"]
        for grid in arguments.grids.split(","):
            own = alone(planned, case, arguments.bound_time, grid)
            proved = " to ".join(f"{end:.3g}" for end in own["premium_range"] or ()) or "-"
            figures = (own["premium"], ".4g"), proved, (own["seconds"], ".0f"), (plain[stem], ".0f")
            row(f"`{case}`", grid, own["check"], *figures, (own["megabytes"], ",.0f"))
        for name, limit in (("in turns", None), ("all imports unclean", arguments.lp_limit)) * arguments.peers:
            if limit != 0:
                other, baseline = alone(by_peer, case, limit), own["uncapped_objective"]
                premium = other["objective"] and baseline and other["objective"] - baseline
                row("", name, "", (premium, ".4g"), "", (other["seconds"], ".0f"), "", (other["megabytes"], ",.0f"))


if __name__ == "__main__":
    main()
