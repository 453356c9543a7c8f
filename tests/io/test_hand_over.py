"""Tables by period, the workbook and the map."""

import json

import openpyxl
import pandas as pd
import pypsa
import pytest
from grids import one_bus

import carbonplan as cp

NAMES = ["=1+1", "007", "1-2"]


@pytest.mark.slow
def test_names_stay_text_in_the_workbook_and_on_the_map(tmp_path):
    n = one_bus(cap=0.7)
    n.add("Bus", NAMES, x=[8.0, 9.0, 10.0], y=50.0)
    n.add("Line", NAMES, bus0="a", bus1=NAMES, x=1, s_nom=50)
    n.add("Load", NAMES, bus=NAMES, p_set=10)
    cp.write_workbook(result := cp.optimize(n, bound_time=0), tmp_path / "tables.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    titles, *rows = book["ledger"].rows
    at = {cell.value: place for place, cell in enumerate(titles)}
    loads = [row for row in rows if row[0].value == "loads" and row[at["name"]].value in NAMES]
    assert [(row[at["name"]].data_type, row[at["tonnes (t)"]].value) for row in loads] == [("s", pytest.approx(7))] * 3
    assert dict(book["summary"].values)["objective (currency)"] == pytest.approx(result.objective)

    cp.write_geojson(result, tmp_path / "grid.geojson")
    features = json.loads((tmp_path / "grid.geojson").read_text())["features"]
    bus, line = (each for each in features if each["properties"]["name"] == "007")
    assert (bus["geometry"]["coordinates"], line["geometry"]["coordinates"][1]) == ([9, 50], [9, 50])
    assert (bus["properties"]["load_tonnes"], line["properties"]["forward_mwh"]) == pytest.approx((7, 10))
    with pytest.raises(cp.InputError, match="longitude"):
        cp.write_geojson(cp.optimize(one_bus()), tmp_path / "grid.geojson")


@pytest.mark.slow
def test_each_period_has_its_own_limit_tonnes_and_capacities():
    n = pypsa.Network()
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings[["years", "objective"]] = [[10, 10.0], [10, 6.0]]
    n.snapshot_weightings.loc[:, :] = 8760.0
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=100)
    n.add("Generator", "coal", bus="town", p_nom=100, marginal_cost=20, co2_factor=1.0)
    new = {"carrier": "hydro", "p_nom_extendable": True, "lifetime": 25, "capital_cost": 3e5, "co2_factor": 0.0}
    n.add("Generator", ["first", "second"], bus="town", build_year=[2030, 2040], **new)
    n.buses_t["co2_intensity_max"] = pd.DataFrame({"town": [0.7, 0.2]}, n.snapshots)
    result = cp.optimize(n)
    periods, tables = result.periods.set_index("period"), result.tables()
    assert periods["added hydro (MW)"].tolist() == pytest.approx([30, 80])
    assert periods["emissions"].tolist() == pytest.approx([613_200, 175_200])
    assert (periods["investment"] + periods["operation"]) @ [10, 6] == pytest.approx(result.objective)
    # 0.01 t/MWh more turns 1 MW of hydro into coal.
    limits = tables["limits"][["period", "allowed", "saving"]].to_numpy(float).ravel()
    assert limits == pytest.approx([2030, 0.7, 10 * (3e5 - 175_200), 2040, 0.2, 6 * (3e5 - 175_200)], rel=1e-4)
    coal = tables["ledger"].query("name == 'coal'")
    assert coal["unweighted_tonnes"].tolist() == pytest.approx([613_200, 175_200])
    assert coal["tonnes"].sum() == pytest.approx(result.emissions["generation"])
