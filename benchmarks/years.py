"""Plan the years in ../shared/cases beside plain PyPSA, and print Markdown tables.

python benchmarks/years.py [CASE ...] [--time-limit S] [--plain-limit S] [--unlimited] [--dask] [--days]

``usa8_year/2`` is every second step of that case, and ``usa8_year:plain`` is that case without its limits.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import zip_longest
from typing import Any

import numpy as np
import pypsa
from measuring import alone, checked, header, row

import carbonplan as cp
import cases
from carbonplan.pypsa_support import private_copy, quiet_pypsa

BY_ROUNDS = ["node1", "europe4", "europe4_budget", "europe4_rules"]
CASES = [f"{name}_year" for name in (*BY_ROUNDS, "usa8", "earth14", "hydrogen5", "france50", "rts73", "rts73_plan")]
UNLIMITED = ["usa8_year", "earth14_year"]


def loaded(case: str, steps: slice = slice(None)) -> pypsa.Network:
    stem, _, every = case.removesuffix(":plain").partition("/")
    n = cases.load(stem)
    for table in (n.buses, n.buses_t, n.loads, n.loads_t) * case.endswith(":plain"):
        for limit in {"co2_intensity_max", "co2_budget"} & set(table):
            del table[limit]
    n.set_snapshots(n.snapshots[steps][:: int(every or 1)])
    n.snapshot_weightings = n.snapshot_weightings * int(every or 1)
    return n


def plain(case: str, limit: float, method: str = "choose") -> dict[str, Any]:
    n, began = loaded(case), time.time()
    with quiet_pypsa():
        options = {"log_to_console": False, "include_objective_constant": False, "progress": False}
        _, condition = n.optimize(solver_options={"time_limit": limit, "solver": method}, **options)
    return {"seconds": f"{time.time() - began:.0f}" if condition == "optimal" else f"over {limit:.0f}"}


def planned(case: str, steps: slice, options: dict[str, Any], check: bool = True) -> dict[str, Any]:
    n = loaded(case, steps)
    given = private_copy(n)
    result = cp.optimize(n, **options)
    plans = result.history.dropna(subset="objective")
    figures = {"seconds": result.seconds["total"], "cost": result.objective, "gap": result.gap}
    figures["first"] = plans["seconds"].min()
    figures["near"] = plans["seconds"][plans["objective"] <= 1.05 * plans["objective"].min()].min()
    figures["size"] = f"{len(n.buses)} x {len(n.snapshots):,}"
    if check and result.has_plan:
        figures["check"] = checked(given, n)
    return figures


def over_days_alone(given: pypsa.Network, year: pypsa.Network) -> float:
    """The year's cost on twelve days over that of solving each alone, with each unit's output as in the year."""
    own = apart = 0.0
    for day in np.linspace(14, len(year.snapshots) // 24 - 16, 12).astype(int):
        hours = year.snapshots[24 * day : 24 * day + 24]
        with quiet_pypsa():
            n = given.copy(snapshots=hours)
            n.remove("StorageUnit", n.storage_units.index)
            # Carbon-free when it gives, which can only favour the day alone.
            units = year.storage_units
            n.add("Load", units.index, bus=units["bus"], p_set=-year.storage_units_t.p.loc[hours])
        apart += cp.optimize(n, bound_time=0).objective
        own += (year.generators_t.p.loc[hours] * year.generators["marginal_cost"]).sum().sum()
    return own / apart - 1


def years(names: list[str], time_limit: float | None, plain_limit: float) -> None:
    with ThreadPoolExecutor(2) as cores:  # plain PyPSA uses one
        baselines = list(cores.map(lambda case: alone(plain, case, plain_limit)["seconds"], names * bool(plain_limit)))
    times = ["Plain PyPSA, s", "First plan, s", "Within 5 %, s", "Total, s"]
    header(["Case", "Buses x steps", "Check"], [*times, "Cost", "Over best known", "Gap", "Peak MB"])
    for case, baseline in zip_longest(names, baselines, fillvalue="not run"):
        own = alone(planned, case, slice(None), {"time_limit": time_limit})
        best = cases.best_known(case)
        over = own["cost"] / best - 1 if best and own["cost"] else None
        figures = (own["cost"], ".5g"), (over, "+z.2%"), (own["gap"], ".2%")
        times = baseline, *((own[name], ".0f") for name in ("first", "near", "seconds"))
        row(f"`{case}`", own["size"], own.get("check", "no plan"), *times, *figures, (own["megabytes"], ",.0f"))


def without_limits(plain_limit: float) -> None:
    header(["Case"], ["PyPSA, simplex, s", "PyPSA, interior point, s", "carbonplan, s", "Cost", "Gap", "Peak MB"])
    for case in UNLIMITED:
        baselines = ["not run"] * 2
        if plain_limit:
            with ThreadPoolExecutor(2) as cores:
                runs = [cores.submit(alone, plain, case, plain_limit, method) for method in ("simplex", "ipm")]
            baselines = [run.result()["seconds"] for run in runs]
        own = alone(planned, f"{case}:plain", slice(None), {}, False)
        figures = (own["seconds"], ".0f"), (own["cost"], ".5g"), (own["gap"], ".2%"), (own["megabytes"], ",.0f")
        row(f"`{case}`", *baselines, *figures)


def beside_days() -> None:
    given, n = cases.load("rts73_year"), cases.load("rts73_year")
    cp.optimize(n, bound_time=0)
    print(f"\nOn twelve days, `rts73_year` costs {over_days_alone(given, n):+.2%} against each day alone.")


def on_dask() -> None:
    from distributed import LocalCluster

    header(["Case"], ["One Dask worker, s", "Two, s", "Ratio"])
    seconds = []
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
            options = {"scheduler": cluster.scheduler_address, "bound_time": 0}
            seconds.append(alone(planned, "rts73_year", slice(4368, 4368 + 31 * 24), options, False)["seconds"])
    row("July of `rts73_year`", (seconds[0], ".0f"), (seconds[1], ".0f"), (seconds[1] / seconds[0], ".2f"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--time-limit", type=float, help="by default each run goes to its end")
    parser.add_argument("--unlimited", action="store_true", help="solve years without their limits, beside PyPSA")
    parser.add_argument("--plain-limit", type=float, default=600, help="0 leaves plain PyPSA out")
    parser.add_argument("--dask", action="store_true", help="time a month on one Dask worker and on two")
    parser.add_argument("--days", action="store_true", help="set rts73_year beside twelve of its days solved alone")
    arguments = parser.parse_args()
    if arguments.cases or not (arguments.unlimited or arguments.dask or arguments.days):
        years(arguments.cases or CASES, arguments.time_limit, arguments.plain_limit)
    if arguments.unlimited:
        without_limits(arguments.plain_limit)
    if arguments.dask:
        on_dask()
    if arguments.days:
        beside_days()


if __name__ == "__main__":
    main()
