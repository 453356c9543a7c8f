"""Time `trace` on scigrid_de_day's results repeated up to a year, beside one dense solve for each hour.

python benchmarks/tracing.py [--cyclic] [--page]
"""

import argparse
import logging
import resource
import time

import numpy as np
import pypsa
from measuring import header, row

import carbonplan as cp
import cases
from carbonplan.report.page import render
from carbonplan.report.story import Story
from carbonplan.results.result import summary_of


def dense_day(n: pypsa.Network) -> float:
    """Seconds for a day of the paper's matrix form, with storage as a carbon-free source."""
    began, at, size = time.time(), n.buses.index.get_indexer, len(n.buses)
    factor = n.generators["carrier"].map(n.carriers["co2_emissions"]).to_numpy()
    for hour in range(24):
        output, received = n.generators_t.p.iloc[hour].to_numpy(), np.zeros((size, size))
        for branches in (n.c.lines, n.c.transformers):
            start, end = at(branches.static["bus0"]), at(branches.static["bus1"])
            np.add.at(received, (end, start), branches.dynamic["p0"].iloc[hour].clip(lower=0))
            np.add.at(received, (start, end), branches.dynamic["p1"].iloc[hour].clip(lower=0))
        inflow = received.sum(axis=1) + np.bincount(at(n.generators["bus"]), output, size) + 1e-12
        inflow += np.bincount(at(n.storage_units["bus"]), n.storage_units_t.p_dispatch.iloc[hour], size)
        np.linalg.solve(np.diag(inflow) - received, np.bincount(at(n.generators["bus"]), output * factor, size))
    return time.time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cyclic", action="store_true", help="close each tank into a ring over the whole horizon")
    parser.add_argument("--page", action="store_true", help="also give the size of the year's report.html")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    day = cases.load("scigrid_de_day")
    del day.buses_t["co2_intensity_max"]
    day.storage_units["cyclic_state_of_charge"] = True  # so that one day's levels lead to the next one's
    cp.optimize(day, bound_time=0)
    if not arguments.cyclic:
        opening = {
            "state_of_charge_initial": day.storage_units_t.state_of_charge.iloc[-1],
            "co2_intensity_initial": 0.0,
        }
        day.storage_units = day.storage_units.assign(cyclic_state_of_charge=False, **opening)
    day._model = None
    dense = min(dense_day(day) for _ in range(3))
    header([], ["Hours", "trace, s", "Dense, s (scaled from a day)", "Peak MB of the process"])
    for days in (91, 182, 365):
        flow, n, trace = None, cases.repeated(day.copy(), days), cp.trace
        began = time.time()
        flow = trace(n)
        hours, seconds = flow.intensity.sizes["snapshot"], time.time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        row((hours, ","), (seconds, ".1f"), (dense * days, ".0f"), (peak, ",.0f"))
    if arguments.page:
        page = render("year", Story(""), summary_of(), True, flow)
        print(f"\nThe year's `report.html` is {len(page.encode()) / 1e6:.1f} MB.")


if __name__ == "__main__":
    main()
