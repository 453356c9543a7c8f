"""An AC operating point in a network's tables, as PyPSA's `pf` has it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import ratio
from carbonplan.graph.solved import Results
from carbonplan.nonlinear.ac_point import AcPoint
from carbonplan.results.writing import write_series


def write_ac(point: AcPoint) -> None:
    """Add voltages, reactive power and the flows at both ends to the dispatch already in the network."""
    dispatch, grid = point.model.dispatch, point.model.grid
    tables, values = dispatch.tables, dispatch.by_label(point.x)
    write_series(tables, "Bus", "v_mag_pu", point.voltage)
    write_series(tables, "Bus", "v_ang", point.angle)
    write_series(tables, "Bus", "q", point.leaving)
    write_series(tables, "ShuntImpedance", "q", -point.into_shunts.imag)
    for component in grid.reactive:
        write_series(tables, component, "q", ratio(point.reactive(component), tables.values(component, "sign")))
    for branches in grid.branches:
        for end, power in enumerate(point.entering(branches)):
            active = dispatch.decisions(branches.component, f"p{end}").at(values)
            write_series(tables, branches.component, f"p{end}", active)
            write_series(tables, branches.component, f"q{end}", power.imag)


def with_recorded_state(start: AcPoint, recorded: Results) -> AcPoint | None:
    """`start` with the voltages and the reactive power that a network has on record; None if it has no AC point."""
    tables, model = recorded.tables, start.model
    if (voltage := tables.series("Bus", "v_mag_pu")) is None and tables.series("Generator", "q") is None:
        return None
    values, chosen = model.dispatch.by_label(start.x), {}
    for component in model.grid.reactive:
        given = recorded(component, "q") * tables.values(component, "sign")
        chosen[component] = given - model.following(component).at(values)
    voltage = start.voltage if voltage is None else np.nan_to_num(voltage, nan=1.0)  # files leave out defaults
    return replace(start, voltage=voltage, angle=recorded("Bus", "v_ang"), chosen=chosen)
