"""Tracing against results that other people computed."""

import json

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import assert_conserved, record, shared

import carbonplan as cp


def traced(name, unit=1.0):
    data = json.loads(shared(f"reference/{name}.json").read_text())
    n = pypsa.Network()
    n.add("Bus", [str(bus) for bus in data["buses"]])
    generators, loads, lines = (
        pd.DataFrame(data[key]).rename(index=str) for key in ("generators", "loads", "branches")
    )
    n.add("Generator", generators.index, bus=generators["bus"].astype(str), co2_factor=generators["factor"] * unit)
    n.add("Load", loads.index, bus=loads["bus"].astype(str), p_set=loads["p_mw"])
    n.add("Line", lines.index, bus0=lines["from"].astype(str), bus1=lines["to"].astype(str))
    record(n, "Generator", "p", **generators["p_mw"])
    record(n, "Line", "p0", **lines["p_from_mw"])
    record(n, "Line", "p1", **lines["p_to_mw"])
    return cp.trace(n), data["expected"]


def test_ieee14_to_two_decimals():
    flow, expected = traced("ieee14_dc", 1e-3)
    assert (1e3 * flow.intensity[0]).to_series().to_dict() == pytest.approx(expected["intensity"], abs=0.00501)
    assert flow.mix().sum(axis=1).to_dict() == pytest.approx(expected["throughflow_mw"], abs=0.00501)


def test_us_balancing_areas_whose_flows_have_cycles():
    flow, expected = traced("us_balancing_areas", 1e-3)
    found = 1e3 * flow.intensity[0].to_series().fillna(0)
    assert found[list(expected["intensity"])].to_dict() == pytest.approx(expected["intensity"], rel=1e-7, abs=1e-6)
    billed = 1e3 * flow.ledger("bus")["loads"][list(expected["load_emissions_kg_per_h"])]
    assert billed.to_dict() == pytest.approx(expected["load_emissions_kg_per_h"], rel=1e-7, abs=1e-3)


def test_four_lossy_buses_follow_the_published_distribution_matrix():
    flow, expected = traced("four_bus_lossy")
    carbon = np.linalg.solve(expected["A_u"], [408.8254 * 0.1682, 114 * 0.831, 0, 0])
    np.testing.assert_allclose(flow.intensity[0], carbon / expected["throughflow_mw"], atol=1e-4)
    np.testing.assert_allclose(flow.mix().sum(axis=1), expected["throughflow_mw"], atol=1e-4)


@pytest.mark.parametrize("name", ["ac-dc-meshed", "storage-hvdc", "model-energy", "stochastic-network"])
@pytest.mark.slow
def test_generation_is_what_pypsa_counts_on_its_examples(name, tmp_path):
    n = pypsa.Network(shared(f"pypsa_examples/{name}.nc"))
    n.set_snapshots(n.snapshots[:40])
    if n.global_constraints.empty:  # these two come without factors
        fuels = {"gas": 0.2, "lignite": 0.4, "solar": 0.03, "wind": 0.01}
        n.carriers["co2_emissions"] = n.carriers.index.get_level_values(-1).map(fuels).fillna(0)
        n.add("GlobalConstraint", "co2_limit", carrier_attribute="co2_emissions", sense="<=", constant=1e12)
    n.optimize.create_model()
    n.model.solve(output_flag=False)
    n.optimize.assign_solution()
    counted = n.model.constraints["GlobalConstraint-co2_limit"].lhs.solution
    counted = counted.to_series() @ n.scenario_weightings["weight"] if n.has_scenarios else counted.item()
    n.export_to_netcdf(tmp_path / "solved.nc")

    flow = cp.trace(cp.read(tmp_path / "solved.nc"))
    assert counted > 0
    assert flow.emissions["generation"] == pytest.approx(counted, rel=1e-9)
    assert_conserved(flow)
