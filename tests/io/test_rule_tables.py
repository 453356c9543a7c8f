"""Limits on loads and links from tables, folders and flags."""

import numpy as np
import pandas as pd
import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.io.caps import apply_caps
from carbonplan.units import parse_intensity, parse_share


@pytest.fixture
def n():
    """Each MW moved from coal to wind costs 40."""
    n = one_bus(2)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=300, marginal_cost=60)
    n.add("Carrier", "H2")
    n.add("Bus", "H2", carrier="H2")
    n.add("Link", "split", bus0="a", bus1="H2", efficiency=0.7, p_nom=100)
    n.buses["country"] = "DE"
    return n


def table(tmp_path, text):
    (path := tmp_path / "caps.csv").write_text(text)
    return path


@pytest.mark.parametrize(
    ("text", "value"),
    [("28.2 g/MJ", 0.10152), ("28.2 gCO2eq/MJ H2", 0.10152), ("4 kg/kg", 0.12), ("4 kg CO2e per kg of hydrogen", 0.12)],
)
def test_the_units_of_the_rules_on_hydrogen(text, value):
    assert parse_intensity(text, hydrogen=True) == pytest.approx(value)


def test_a_share_may_be_in_per_cent():
    assert parse_share("95 %") == parse_share("0,95") == 0.95
    with pytest.raises(cp.InputError, match="from 0 to 1"):
        parse_share(95)


def test_a_table_sets_limits_on_buses_loads_and_links(n, tmp_path):
    rows = "bus,load,link,cap,clean share (%),averaging\na,,,0.9,,\n,town,,,80,Day\n,,split,4 kg/kg,50%,month\n"
    apply_caps(n, table(tmp_path, rows))
    assert n.buses.loc["a", "co2_intensity_max"] == 0.9
    assert n.loads.loc["town", ["clean_share_min", "clean_averaging"]].tolist() == [0.8, "day"]
    columns = ["co2_intensity_max", "co2_averaging", "clean_share_min", "clean_averaging"]
    assert n.links.loc["split", columns].tolist() == [pytest.approx(0.12), "month", 0.5, "month"]


def test_a_column_of_loads_in_mw_beside_the_buses_is_not_used(n, tmp_path, caplog):
    apply_caps(n, table(tmp_path, "bus,load,cap\na,100,0.5\n"))
    assert n.buses.loc["a", "co2_intensity_max"] == 0.5
    assert "'load' is not used" in caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("load,cap\ntown,4 kg/kg", "line 2.*only for a cap on hydrogen"),
        ("load,clean_share\ntown,95", "line 2.*from 0 to 1"),
        ("bus,clean_share\na,0.5", "line 2.*belongs on a load or a link"),
        ("link,cap,averaging\nsplit,0.1,weekly", "line 2.*unknown span 'weekly'"),
        ("link,cap\nspilt,0.1", "line 2.*did you mean 'split'"),
    ],
)
def test_a_bad_row_is_named(n, tmp_path, rows, message):
    with pytest.raises(cp.InputError, match=message):
        apply_caps(n, table(tmp_path, rows))


@pytest.mark.parametrize("saved", ["folder", "network.nc"])
@pytest.mark.slow
def test_every_rule_travels_through_files(n, tmp_path, saved):
    n.add("Load", ["east", "west"], bus="a", p_set=10, shift_max_pu=0.5, shift_group="1", shift_span="snapshot")
    n.add("Load", "steel", bus="H2", p_set=7)
    n.loads.loc["town", ["clean_share_min", "clean_averaging"]] = [0.3, "day"]
    n.links[["co2_intensity_max", "co2_averaging"]] = [0.9, "month"]
    n.carriers.loc["gas", "clean"] = True
    n.add("GlobalConstraint", "DE", type="co2_consumption", zone="country=DE", constant=100, penalty=5)
    (n.export_to_csv_folder if saved == "folder" else n.export_to_netcdf)(tmp_path / saved)
    costs = [cp.optimize(each, bound_time=0).objective for each in (cp.read(tmp_path / saved), n)]
    assert costs[0] == pytest.approx(costs[1])
    assert costs[0] > 2 * 130 * 20


@pytest.mark.slow
def test_the_commands_take_clean_shares_and_give_each_zones_factor(n, tmp_path, capsys):
    n.export_to_netcdf(case := tmp_path / "case.nc")
    quick, out = ["--workers", "1", "--bound-time", "0", "-o", str(tmp_path / "out")], tmp_path / "out"

    assert main(["sweep", str(case), "--clean-share", "80%,0.9,1", *quick]) == 0
    swept = pd.read_csv(out / "sweep.csv")
    assert swept["objective"].tolist() == pytest.approx(4000 + 8000 * swept["clean_share"], rel=1e-5)
    assert "From 80 up to 100 %" in capsys.readouterr().out

    assert main(["site", str(case), "--load", "50", "--clean-share", "0.5", *quick]) == 0
    sites = pd.read_csv(out / "sites.csv")
    assert sites[["added_cost", "clean_share"]].to_numpy() == pytest.approx(np.array([[2000 + 6000, 0.5]]), rel=1e-4)

    assert main(["solve", str(case), "--caps", str(table(tmp_path, "load,clean_share\ntown,0.25")), *quick]) == 0
    assert pd.read_csv(out / "limits.csv")["limit"].tolist() == ["clean_share"]
    assert "Limits, span by span" in (out / "report.html").read_text()

    assert main(["trace", str(out), "--by", "country", "-o", str(out)]) == 0
    factors = pd.read_csv(out / "zone_intensity.csv")
    assert (list(factors), factors["DE"].mean()) == (["snapshot", "DE"], pytest.approx(0.75, abs=1e-5))
