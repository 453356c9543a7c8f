"""Solve a buyer's year again after one cost has changed: from cold, and from the earlier plan.

python benchmarks/start.py [CASE] [--factor F]

The cost is the capital cost of the buyer's plant on which the earlier plan spends most.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from measuring import alone, checked, header, row

import carbonplan as cp
import cases
from carbonplan.pypsa_support import private_copy


def first(case: str, file: Path) -> dict[str, Any]:
    n = cases.load(case)
    cp.optimize(n, bound_time=0)
    n.export_to_netcdf(file)
    spent = {
        (component, name): asset["capital_cost"] * asset["p_nom_opt"]
        for component in ("Generator", "StorageUnit")
        for name, asset in n.components[component].static.iterrows()
        if asset["bus"] == n.loads.loc["buyer", "bus"]
    }
    return {"dearest": max(spent, key=spent.__getitem__)}


def again(case: str, asset: tuple[str, str], factor: float, start: Path | None) -> dict[str, Any]:
    n = cases.load(case)
    n.components[asset[0]].static.loc[asset[1], "capital_cost"] *= factor
    given = private_copy(n)
    result = cp.optimize(n, start=start)
    figures = {"cost": result.objective, "premium": result.premium, "seconds": result.seconds["total"]}
    return figures | {"check": checked(given, n)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", nargs="?", default="usa8_buyer_year")
    parser.add_argument("--factor", type=float, default=1.05)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        asset = alone(first, arguments.case, file := Path(folder, "earlier.nc"))["dearest"]
        header(["Changed", "From", "Check"], ["Cost", "Premium", "Seconds"])
        for name, start in (("cold", None), ("the earlier plan", file)):
            own = alone(again, arguments.case, asset, arguments.factor, start)
            figures = (own["cost"], ".5g"), (own["premium"], ".4g"), (own["seconds"], ".0f")
            row(f"{asset[1]}, {arguments.factor - 1:+.0%}", name, own["check"], *figures)


if __name__ == "__main__":
    main()
