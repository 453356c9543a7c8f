"""Small networks for tests, and the way to the shared files."""

import json
import subprocess
import sys
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest

from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.proof import guard
from carbonplan.pypsa_support import private_copy

ROOT = Path(__file__).parents[1]
_BLANK = pypsa.Network()  # ten times as slow to make as to copy


@contextmanager
def guard_records():
    """What the guard on bounds logs meanwhile."""
    handler = BufferingHandler(10**6)
    guard.logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        guard.logger.removeHandler(handler)


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is not here")
    return path


def independent_check(case, solved, *flags):
    return independent_check_of(shared(f"cases/{case}.nc"), solved, *flags)


def independent_check_of(given, solved, *flags):
    """Run the checker that shares no code with the package, and return the cost that it finds."""
    command = [sys.executable, "-B", shared("tools/check_result.py"), given, solved, *flags]
    report = json.loads(subprocess.run(command, capture_output=True, text=True, check=False).stdout)
    assert report["failed"] == []
    return report["cost"]


def best_known(case):
    return json.loads(shared("cases/best_known.json").read_text())[case]


def empty(buses="a", hours=1):
    """Buses, and the carriers coal (1 t/MWh), gas (0.4) and wind."""
    n = private_copy(_BLANK)
    n.set_snapshots(pd.date_range("2030-03-01", periods=hours, freq="h"))
    n.add("Carrier", ["coal", "gas", "wind", "AC"], co2_emissions=[1.0, 0.4, 0.0, 0.0])
    n.add("Bus", list(buses), v_nom=100)
    return n


def one_bus(hours=1, load=100, cap=None):
    """Coal at 20 and gas at 50 serve a load. Each MW moved to gas costs 30 and saves 0.6 t."""
    n = empty("a", hours)
    n.add("Generator", ["coal", "gas"], bus="a", carrier=["coal", "gas"], p_nom=300, marginal_cost=[20, 50])
    n.add("Load", "town", bus="a", p_set=load)
    if cap is not None:
        n.buses["co2_intensity_max"] = cap
    return n


def record(n, component, attribute, **columns):
    """Write results by hand."""
    n.components[component].dynamic[attribute] = pd.DataFrame(columns, n.snapshots, dtype=float)


def at(flow, bus):
    return flow.intensity.sel(bus=bus).to_numpy().ravel()


def tonnes(flow, name, account=None):
    rows = flow.ledger().query("name == @name" + (" and account == @account" if account else ""))
    assert len(rows)
    return rows["tonnes"].sum()


def assert_conserved(flow):
    rates = flow.rates
    billed = rates["loads"] + rates["losses"] + rates["storage"]
    np.testing.assert_allclose(billed, rates["generation"], rtol=0, atol=1e-9 * max(rates.abs().max().max(), 1))


def tables_of(n, status=None):
    """A copy of every table, or of the attributes with an "Input" status and the user's own."""
    found = {}
    for component in n.components:
        outputs = component.defaults.query("status == 'Output'").index if status == "Input" else []
        results = (
            [*outputs, "co2_intensity", "mu_co2_intensity_max", "mu_clean_share_min", "mu_co2_budget"] if status else []
        )
        found[component.name] = component.static.drop(columns=results, errors="ignore").copy()
        found |= {
            (component.name, k): v.copy() for k, v in component.dynamic.items() if k not in results and not v.empty
        }
    return found


def assert_same_tables(before, after):
    assert before.keys() == after.keys()
    for key, table in before.items():
        pd.testing.assert_frame_equal(table, after[key], obj=str(key))


def problem_of(n):
    return formulate(Dispatch(n), "water_tank", 0.0).problem
