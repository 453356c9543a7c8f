"""Write an AC operating point into a network, as PyPSA's `pf` would."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array
from carbonplan.nonlinear.ac import PowerFlow
from carbonplan.results.writing import write_series


def write_ac(flow: PowerFlow, values: Array) -> None:
    """Add voltages, reactive power and the flows at both ends to the dispatch already in the network."""
    dispatch, tables = flow.dispatch, flow.dispatch.tables
    by_label = dispatch.by_label(values[flow.x.place])
    voltage = values[flow.voltage.place].reshape(tables.steps, -1)
    write_series(tables, "Bus", "v_mag_pu", voltage)
    write_series(tables, "Bus", "v_ang", values[flow.angle.place].reshape(voltage.shape))
    write_series(tables, "Generator", "q", values[flow.reactive.place].reshape(tables.steps, -1))
    for component in ("Load", "StorageUnit", "Store"):
        write_series(tables, component, "q", tables.values(component, "q_set", 0.0) * tables.active(component))
    at_shunts = voltage[:, tables.bus_of("ShuntImpedance")] ** 2
    write_series(tables, "ShuntImpedance", "q", at_shunts * flow.grid.shunt_admittance.imag)

    leaving = np.zeros(voltage.size)
    for flows in flow.flows:
        branches = flows.branches
        for end, (node, symbols) in enumerate(((branches.node0, flows.q0), (branches.node1, flows.q1))):
            reactive = np.zeros(branches.active.shape)
            reactive[branches.active] = flow.nlp.evaluate(symbols, values)
            np.add.at(leaving, node, reactive)
            write_series(tables, branches.component, f"q{end}", reactive)
            write_series(
                tables, branches.component, f"p{end}", dispatch.decisions(branches.component, f"p{end}").at(by_label)
            )
    write_series(tables, "Bus", "q", leaving.reshape(voltage.shape))
