"""Campuses in `site`, by hand."""

import json

import numpy as np
import pandas as pd
import pypsa
import pytest

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.io.candidates import read_candidates

TABLE = "name,like,capital_cost,max_hours,efficiency_store\nturbine,wind,30,,\nbattery,,1000,4,0.9\n"
WIND = pd.DataFrame({"like": ["wind"], "capital_cost": [30.0]}, ["turbine"])


@pytest.fixture
def towns():
    """Two hours of two towns on coal, at 20 and at 24. The wind blows at 0.4 in one and at 0.6 in the other."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    names = pd.Index(["plain", "coast"])
    n.add("Carrier", "wind")
    n.add("Bus", names, x=[0, 1])
    n.add("Load", names, bus=names, p_set=100)
    n.add("Generator", names + " coal", bus=names, p_nom=500, marginal_cost=[20, 24], co2_factor=1.0)
    n.add("Generator", names + " wind", bus=names, carrier="wind", p_max_pu=np.array([[0.3, 0.5], [0.5, 0.7]]))
    return n


@pytest.mark.slow
def test_each_site_has_what_to_build_and_its_cost(towns, tmp_path):
    """Half of 10 MW takes 12.5 MW of wind at 37.5 a MWh, or 8.33 MW at 25."""
    table = cp.site(towns, 10, clean_share=0.5, candidates=WIND, grid="market", workers=1, folder=tmp_path)
    assert table[["rank", "bus", "built"]].to_numpy().tolist() == [
        [1, "coast", "turbine +8.3 MW"],
        [2, "plain", "turbine +12.5 MW"],
    ]
    assert table["cost_per_mwh"].tolist() == pytest.approx([24.5, 28.75], rel=1e-4)
    assert table["estimate"].tolist() == pytest.approx([24.5, 28.75], rel=1e-4)
    assert table["added_cost"].tolist() == pytest.approx([490, 575], rel=1e-4)
    assert table["premium_per_mwh"].tolist() == pytest.approx([0.5, 8.75], rel=1e-2)
    again = cp.optimize(cp.read(table.attrs["network"]), grid="market", bound_time=0)
    assert again.objective == pytest.approx(table["objective"][0])


@pytest.mark.slow
def test_a_campus_sells_what_it_may_export(towns):
    """To match 10 MW in the calmer hour takes 20 MW, which leave 4 MW over in the other."""
    table = cp.site(towns, 10, buses=["coast"], matched_share=1, candidates=WIND, export=3, connection=0, workers=1)
    assert table.loc[0, ["cost_per_mwh", "estimate"]].tolist() == pytest.approx([(600 - 3 * 24) / 20] * 2, rel=1e-4)
    assert table.loc[0, ["sold_mwh", "curtailed_mwh", "imported_mwh"]].tolist() == pytest.approx([3, 1, 0], abs=1e-3)


@pytest.mark.parametrize(("averaging", "turbines"), [("snapshot", 10), ("day", 10 / 1.2)])
@pytest.mark.slow
def test_an_electrolysers_cap_is_on_its_hydrogen(towns, averaging, turbines):
    """At an efficiency of 0.5, 1 t/MWh of hydrogen is half of coal's carbon."""
    table = cp.site(towns, 10, 1.0, ["coast"], candidates=WIND, efficiency=0.5, averaging=averaging, workers=1)
    cost = 30 * turbines + 24 * (20 - 1.2 * turbines)
    assert table.loc[0, ["cost_per_mwh", "cost_per_kg"]].tolist() == pytest.approx([cost / 20, cost / 300], rel=1e-4)
    assert table.loc[0, "intensity"] == pytest.approx((20 - 1.2 * turbines) / 10, rel=1e-4)


@pytest.mark.slow
def test_the_command_says_where_what_and_at_what_cost(towns, tmp_path, capsys):
    towns.export_to_netcdf(grid := tmp_path / "grid.nc")
    (file := tmp_path / "candidates.csv").write_text(TABLE)
    flags = f"--load 10 --clean-share 50% --candidates {file} --top 1 --workers 1 -o {tmp_path / 'out'}"
    assert main(["site", str(grid), *flags.split()]) == 0
    said = "Bus 'coast' is the best site found for 10 MW under a clean share of 0.5, at 24.5 per MWh. "
    assert capsys.readouterr().out.startswith(f"{said}It builds turbine 8.3 MW.")
    assert pd.read_csv(tmp_path / "out/sites.csv")["status"].tolist()[1] == "estimated"
    assert main(["solve", str(tmp_path / "out/site.nc"), "--grid", "market", "-o", str(tmp_path / "out")]) == 0
    assert pd.read_csv(tmp_path / "out/projects.csv")["cost_per_mwh"].item() == pytest.approx(24.5, rel=1e-4)
    assert "site.nc" in json.loads((tmp_path / "out/summary.json").read_text())["files"]


def test_candidates_are_read_as_spreadsheets_save_them(towns, tmp_path):
    (clean := tmp_path / "clean.csv").write_text(TABLE)
    saved = "Options;;;;\r\nName;Like;Capital Cost;Max Hours;Efficiency Store\r\n"
    saved += "turbine;Wind ;30,0;;\r\nbattery;;1000;4;90%\r\n"
    (messy := tmp_path / "messy.csv").write_text(saved, encoding="utf-8-sig")
    found = read_candidates(messy, towns)
    assert found == read_candidates(clean, towns) == read_candidates(pd.read_csv(clean), towns)
    assert [(each.component, each.like) for each in found] == [("Generator", "wind"), ("StorageUnit", "")]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"candidates": WIND.assign(like="wnd")}, "'turbine': no generator has .* 'wnd' .*did you mean 'wind'"),
        ({"candidates": WIND.assign(capitol_cost=1)}, "'turbine': unknown attribute 'capitol_cost'"),
        ({"candidates": WIND[["like"]]}, "'turbine': it has no capital_cost"),
        ({"candidates": WIND.assign(standing_loss=0.1)}, "read as a Generator, which has no standing_loss"),
        ({"matching": "year"}, "matching is the span of a matched share"),
        ({"matched_share": 0.5, "matching": "week"}, "matching: unknown span 'week'"),
        ({"export": -1}, "export must be a number of MW"),
    ],
)
def test_a_campus_without_a_meaning_is_refused_by_name(towns, given, said):
    with pytest.raises(cp.InputError, match=said):
        cp.site(towns, 10, 0.5, **given)
