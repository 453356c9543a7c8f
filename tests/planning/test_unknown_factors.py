"""What is unknown is not clean: it is refused under a limit, and leaves figures unknown without one."""

import json

import numpy as np
import pandas as pd
import pytest
from grids import empty, one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.graph.carriers import is_fossil
from carbonplan.graph.sources import unknown_sources
from carbonplan.graph.tables import Tables


def solve(n, **options):
    return cp.optimize(n, workers=1, bound_time=0, **options)


def unknown(n, **options):
    tables = Tables(n)
    return [name for kind, which in unknown_sources(tables, **options).items() for name in tables.names(kind)[which]]


def with_every_kind(cap=0.7):
    """Beside coal and gas: 20 MW of a nameless plant and 10 of oil, an import of 30 MW, and 10 MWh in a battery."""
    n = one_bus(cap=cap)
    n.add("Carrier", ["oil", "battery"])
    n.add("Generator", ["mill", "engine"], bus="a", carrier=["", "oil"], p_nom=[20, 10], marginal_cost=1)
    n.add("Load", "import", bus="a", p_set=-30)
    n.add("StorageUnit", "cells", bus="a", carrier="battery", p_nom=10, state_of_charge_initial=10)
    return n


def test_fossil_names():
    fossil = ["gas", "Hard Coal", "BrownCoal", "gas turbine", "GasTurbine", "OCGT", "CCGT-95CCS", "Erdgas", "fuel_oil"]
    others = ["biogas", "landfill gas", "H2 OCGT", "charcoal", "soil heat", "boiler", "wind", "biodiesel", "pumping"]
    assert is_fossil(np.array(fossil + others)).tolist() == [True] * len(fossil) + [False] * len(others)


@pytest.mark.parametrize("asked", ["cap", "share", "price", "global", "row"])
def test_every_source_is_named_at_once(asked):
    n, options = with_every_kind(0.7 if asked == "cap" else None), {}
    if asked == "share":
        n.loads.loc["town", "clean_share_min"] = 0.1
    if asked == "global":
        n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=50)
    if asked == "price":
        options["carbon_price"] = 10
    if asked == "row":
        options["extra_functionality"] = lambda n, _: n.model.add_constraints(n.model["Load-co2_rate"].sum() <= 50)
    with pytest.raises(cp.InputError, match=r"(?s)'mill'.*'engine'.*fossil.*'import'.*'cells'.*co2_factor.*--factors"):
        solve(n, **options)


@pytest.mark.slow
def test_the_table_in_the_message_mends_them_all(tmp_path, capsys):
    with_every_kind().export_to_netcdf(case := tmp_path / "case.nc")
    assert main(["solve", str(case)]) == 2
    table = capsys.readouterr().err.partition("for each ?\n")[2]
    (tmp_path / "factors.csv").write_text(table.replace("?", "0.8"))
    assert main(["solve", str(case), "--factors", str(tmp_path / "factors.csv"), "-o", str(tmp_path / "out")]) == 0
    # The 70 MW at 0.8 leave 14 t for the other 30 MW: 3.33 of coal and 26.67 of gas.
    assert json.loads((tmp_path / "out/summary.json").read_text())["objective"] == pytest.approx(1430, rel=1e-4)


@pytest.mark.slow
def test_studies_and_other_answers_refuse_too():
    n = with_every_kind(None)
    solve(n)
    for ask in (lambda: cp.sweep(n, [0.7]), lambda: cp.site(n, 10, 0.7), lambda: cp.marginal_emissions(n)):
        with pytest.raises(cp.InputError, match="no emission factor"):
            ask()


def test_what_needs_no_factor():
    n = one_bus(2)
    n.add("Carrier", ["hydro", "landfill gas"])
    n.add("Carrier", "gas with capture", clean=True)
    n.add("Generator", ["dam", "tip", "ccs"], bus="a", carrier=["hydro", "landfill gas", "gas with capture"], p_nom=5)
    n.add("Generator", ["export", "none", "off"], bus="a", p_nom=[5, 0, 5], p_min_pu=[-1, 0, 0], p_max_pu=[0, 1, 1])
    n.generators.loc["off", "active"] = False
    n.add("Generator", "blackout", bus="a", carrier="load shedding", p_nom=5)
    n.add("StorageUnit", "lake", bus="a", p_nom=5, inflow=1, state_of_charge_initial=5)
    n.add("StorageUnit", "cyclic", bus="a", p_nom=5, state_of_charge_initial=5, cyclic_state_of_charge=True)
    n.add("StorageUnit", "empty", bus="a", p_nom=5)
    assert unknown(n) == []
    n.storage_units.loc["empty", "state_of_charge_initial"] = 5.0
    assert (unknown(n), unknown(n, storage="load_generator")) == (["empty"], [])
    n.generators_t["co2_factor"] = pd.DataFrame({"dam": [0.3, np.nan]}, n.snapshots)
    assert unknown(n) == ["dam", "empty"]


def test_a_fossil_fuel_at_0_needs_a_port_on_every_burner():
    n = empty("a")
    n.carriers.loc["gas", "co2_emissions"] = 0.0
    n.add("Bus", ["pipe", "air"], carrier=["gas", "co2"])
    n.add("Store", "air", bus="air", e_nom=1e6)
    n.add("Generator", "well", bus="pipe", carrier="gas", p_nom=500)
    n.add("Link", "new", bus0="pipe", bus1="a", bus2="air", efficiency=0.5, efficiency2=0.2, p_nom=500)
    assert unknown(n) == []
    n.add("Link", "old", bus0="pipe", bus1="a", efficiency=0.3, p_nom=500)
    assert unknown(n) == ["well"]


def test_without_a_limit_only_what_depends_on_the_unknown_is_blank():
    n = empty("ab", 2)
    n.buses["country"] = ["here", "there"]
    n.add("Generator", ["coal", "dear"], bus=["a", "b"], carrier="coal", p_nom=100, marginal_cost=20)
    n.add("Generator", "mill", bus="b", p_nom=100, p_max_pu=pd.Series([0, 1], n.snapshots), marginal_cost=1)
    n.add("Load", ["town", "farm"], bus=["a", "b"], p_set=50)
    result = solve(n)
    flow = result.flow
    assert (result.objective, flow.unknown_sources) == (pytest.approx(3050), ["Generator 'mill'"])
    assert result.summary()["emissions"] == {"generation": None, "loads": None, "losses": 0, "storage": 0}
    assert "'mill'" in result.notes[0]
    np.testing.assert_allclose(n.buses_t["co2_intensity"], [[1, 1], [1, np.nan]])
    np.testing.assert_allclose(flow.rates["generation"], [100, np.nan])
    np.testing.assert_allclose(flow.clean_share(), [[0, 0], [0, np.nan]], atol=1e-9)
    np.testing.assert_allclose(flow.ledger().set_index("name")["tonnes"], [100, 50, np.nan, 100, np.nan])
    np.testing.assert_allclose(flow.ledger("country")["loads"], [100, np.nan])
    np.testing.assert_allclose(flow.intensity_by("country"), [[1, 1], [1, np.nan]])

    n.buses["co2_intensity_max"] = [2.0, 0.5]
    np.testing.assert_allclose(cp.trace(n).breaches.sort_values("snapshot")["excess"], [0.5, np.nan])


def test_an_unknown_source_that_does_not_run_leaves_all_known():
    n = one_bus()
    n.add("Generator", "mill", bus="a", p_nom=100, marginal_cost=99)
    assert solve(n).emissions["generation"] == pytest.approx(100)


@pytest.mark.slow
def test_an_unknown_opening_charge_stays_unknown_in_a_rolling_loop():
    n = one_bus(2)
    n.add("StorageUnit", "cells", bus="a", p_nom=10, max_hours=2, state_of_charge_initial=20)
    solve(n, snapshots=n.snapshots[:1])
    emitted = solve(n, snapshots=n.snapshots[1:]).emissions
    assert (emitted["generation"], np.isnan(emitted["loads"])) == (pytest.approx(90), True)


@pytest.mark.slow
def test_the_commands_say_unknown_and_the_saved_plan_stays_so(tmp_path, capsys):
    n = one_bus()
    n.carriers.loc["wind", "co2_emissions"] = np.nan
    n.add("Generator", "mill", bus="a", carrier="wind", p_nom=10)
    n.export_to_netcdf(tmp_path / "case.nc")
    out = str(tmp_path / "out")
    assert main(["solve", str(tmp_path / "case.nc"), "-o", out]) == 0
    assert "emits an unknown amount" in capsys.readouterr().out
    assert main(["trace", out, "--cap", "0.95", "--by", "bus", "-o", out]) == 0
    assert "1 limits cannot be checked" in capsys.readouterr().out
    assert main(["solve", out]) == 2
