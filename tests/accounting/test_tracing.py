"""The paper's rules on flows written by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from brute_force import Tiny
from grids import assert_conserved, assert_same_tables, at, empty, record, tables_of, tonnes

import carbonplan as cp
from carbonplan.accounting import propagation


def two_plants(p0, p1, coal, wind):
    n = empty("ab")
    n.add("Generator", ["coal", "wind"], bus=["a", "b"], carrier=["coal", "wind"])
    n.add("Load", ["at a", "at b"], bus=["a", "b"], p_set=[coal - p0, wind - p1])
    n.add("Line", "line", bus0="a", bus1="b")
    n.buses["country"] = ["A", "B"]
    record(n, "Generator", "p", coal=coal, wind=wind)
    record(n, "Line", "p0", line=p0)
    record(n, "Line", "p1", line=p1)
    return n


def test_a_loss_carries_the_senders_intensity_and_is_billed_to_the_line():
    flow = cp.trace(two_plants(p0=100, p1=-90, coal=100, wind=60))
    assert at(flow, "b") == pytest.approx(90 / 150)
    assert flow.emissions.to_dict() == pytest.approx({"generation": 100, "loads": 90, "losses": 10, "storage": 0})
    assert flow.grid_average.item() == pytest.approx(100 / 160)
    assert flow.ledger().set_index("name").loc["at b", "tonnes_at_grid_average"] == pytest.approx(150 * 100 / 160)


def test_a_line_fed_from_both_ends_is_all_loss():
    flow = cp.trace(two_plants(p0=2, p1=3, coal=50, wind=50))
    assert (at(flow, "a"), at(flow, "b"), tonnes(flow, "line")) == pytest.approx((1, 0, 2))


@pytest.mark.parametrize("reverse", [False, True])
def test_zones_bill_a_loss_to_the_exporter(reverse):
    n = two_plants(p0=100, p1=-90, coal=120, wind=60)
    if reverse:
        n.lines[["bus0", "bus1"]] = [["b", "a"]]
        n.lines_t["p0"], n.lines_t["p1"] = n.lines_t["p1"], n.lines_t["p0"]
    zones = cp.trace(n).ledger(by="country")[["generation", "imported", "loads", "losses", "exported"]]
    np.testing.assert_allclose(zones, [[120, 0, 20, 10, 90], [0, 90, 90, 0, 0]], atol=1e-12)


def test_the_papers_circulating_loop_has_no_intensity():
    n = empty("abc")
    n.add("Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"))
    record(n, "Line", "p0", ab=1, bc=1, ca=1)
    record(n, "Line", "p1", ab=-1, bc=-1, ca=-1)
    assert cp.trace(n).intensity.isnull().all()


def test_signs_factor_series_and_inactive_assets():
    n = empty("ab", hours=2)
    n.add("Generator", "import", bus="a", carrier="coal")
    n.add("Generator", "small", bus="a", carrier="gas", sign=1e-3)
    n.add("Generator", "export", bus="a", carrier="coal")
    n.add("Generator", "retired", bus="a", carrier="coal", active=False)
    n.add("Load", ["town", "rooftop"], bus="a", p_set=[70, -20], co2_factor=0.0)
    record(n, "Generator", "co2_factor", **{"import": [0.5, -0.2]})
    record(n, "Generator", "p", small=10_000, export=-30, retired=99, **{"import": 70})
    flow = cp.trace(n)
    assert at(flow, "a") == pytest.approx([(35 + 4) / 100, (-14 + 4) / 100])
    assert np.isnan(at(flow, "b")).all()
    assert tonnes(flow, "export", "loads") == pytest.approx(30 * (0.39 - 0.1))
    assert_conserved(flow)


@pytest.mark.parametrize("solver", ["lpf", "pf"])
@pytest.mark.slow
def test_power_flows_with_shunts_and_a_phase_shifter_from_a_file(solver, three_bus, tmp_path):
    n = three_bus
    n.generators["p_set"] = [0, 150]
    n.add("ShuntImpedance", "shunt", bus="harbour", g=5 / 380**2)
    n.add("Transformer", "shifter", bus0="mine", bus1="city", x=0.1, r=0.01, s_nom=100, phase_shift=2)
    n.add("StorageUnit", "battery", bus="city", p_nom=20, p_set=-10)
    getattr(n, solver)()
    n.export_to_netcdf(tmp_path / "flow.nc")
    flow = cp.trace(cp.read(tmp_path / "flow.nc"))
    assert tonnes(flow, "shunt") == pytest.approx(0.4 * n.shunt_impedances_t.p.iloc[0, 0])
    assert tonnes(flow, "battery") == pytest.approx(10 * at(flow, "city")[0])
    assert flow.emissions["generation"] == pytest.approx(n.generators_t.p.iloc[0] @ [1, 0.4])
    assert_conserved(flow)


@pytest.mark.slow
def test_optimised_losses_of_lines_and_transformers(three_bus):
    three_bus.add("Transformer", "transformer", bus0="mine", bus1="city", x=0.1, r=0.02, s_nom=200)
    three_bus.optimize(transmission_losses={"mode": "tangents", "segments": 8})
    flow = cp.trace(three_bus)
    assert tonnes(flow, "transformer") == pytest.approx(three_bus.transformers_t.loss.iloc[0, 0])
    assert tonnes(flow, "transformer") > 0
    assert_conserved(flow)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("storage", ["water_tank", "load_generator"])
@pytest.mark.slow
def test_carbon_is_conserved_on_random_grids(seed, storage):
    n = Tiny(seed, storage=True, link=True).network()
    n.generators_t.marginal_cost["coal"] = [10.0, 40.0]
    n.snapshot_weightings[["objective", "stores", "generators"]] = np.random.default_rng(seed).uniform(0.5, 3, (2, 3))
    n.buses["zone"] = list("xxyz")
    n.optimize()
    before, flow = tables_of(n), cp.trace(n, storage)
    assert_conserved(flow)
    zones = flow.ledger("zone")
    np.testing.assert_allclose(
        zones.eval("generation + imported"), zones.eval("loads + losses + storage + exported"), atol=1e-8
    )
    served = flow.mix(of="load")
    np.testing.assert_allclose(served.sum(axis=1), n.snapshot_weightings.generators @ n.loads_t.p)
    assert (served @ served.columns.map({"coal": 1, "gas": 0.4}).fillna(0)).sum() == pytest.approx(
        flow.emissions["loads"]
    )
    assert_same_tables(before, tables_of(n))


@pytest.mark.parametrize("ring", [0, 10**9])
@pytest.mark.parametrize("seed", range(10))
def test_propagation_equals_a_dense_solve_on_graphs_with_cycles(seed, ring, monkeypatch):
    monkeypatch.setattr(propagation, "_LARGE_RING", ring)
    rng = np.random.default_rng(seed)
    carried = rng.random((60, 60)) * (rng.random((60, 60)) < 0.035) * (1 - np.eye(60))
    throughput, injected = carried.sum(axis=1) + rng.uniform(0.01, 1, 60), rng.normal(size=(60, 2))
    system = propagation.Propagation(sp.csr_array(carried), throughput, np.ones(60, bool), np.arange(60) // 10)
    np.testing.assert_allclose(
        system.solve(injected), np.linalg.solve(np.diag(throughput) - carried, injected), atol=1e-9
    )


def test_an_unsolved_network_is_refused(three_bus):
    with pytest.raises(cp.InputError, match="not solved"):
        cp.trace(three_bus)


def test_unbalanced_flows_are_refused_with_their_place():
    n = two_plants(p0=100, p1=-90, coal=100, wind=60)
    n.generators_t.p["wind"] += 5
    with pytest.raises(cp.InputError, match=r"Bus 'b' at 2030-03-01.*155.000 MW arrive and 150.000"):
        cp.trace(n)
