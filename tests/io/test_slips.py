"""Input that would become a wrong number in silence."""

import re
from contextlib import nullcontext

import pandas as pd
import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.graph.tables import Tables
from carbonplan.io.caps import apply_caps
from carbonplan.io.dates import readings
from carbonplan.io.profiles import read_profile

TABLES = {
    "buses": "name\na\n",
    "carriers": "name,co2_emissions\ncoal,1\ngas,0.4\n",
    "generators": "name,bus,carrier,p_nom,marginal_cost\nmill,a,coal,300,20\nturbine,a,gas,300,50\n",
    "loads": "name,bus\ntown,a\n",
    "snapshots": "snapshot\n2030-03-01 23:00\n2030-03-02 00:00\n",
    "loads-p_set": "snapshot,town\n2030-03-01 23:00,100\n2030-03-02 00:00,50\n",
}


@pytest.fixture
def solve(tmp_path):
    def changed(table=None, old="", new=""):
        for name, text in TABLES.items():
            assert name != table or old in text
            (tmp_path / f"{name}.csv").write_text(text.replace(old, new) if name == table else text)
        return cp.optimize(cp.read(tmp_path), workers=1).objective

    return changed


def test_clean_tables_get_no_warning(solve, caplog):
    assert (solve(), caplog.text) == (3000, "")


@pytest.mark.parametrize(
    ("change", "cost", "warning"),
    [
        (("generators", "marginal_cost", "marginal_cost,p_min_pu"), 3000, "p_min_pu of 'mill', 'turbine' is blank"),
        (("generators", "300,50\n", "300,50\nTotal,,,600,\n"), 3000, "line 4: the row 'Total'"),
        (("loads-p_set", "50\n", "50\nTOTAL,150\n"), 3000, "line 4: the row 'TOTAL'"),
        (("snapshots", "00:00\n", "00:00\nSum\n"), 3000, "the row 'Sum'"),
        (
            ("loads-p_set", "town\n2030-03-01 23:00,100", "town,Why\n2030-03-01 23:00,100,cold"),
            3000,
            "'Why' is not read",
        ),
        (("snapshots", "snapshot\n", "snapshot,Remarks\n"), 3000, "'Remarks' is not read"),
        (("loads-p_set", "03-02 00:00", "03-01 24:00"), 3000, ""),
        (("snapshots", "23:00\n2030-03-02 00:00", "23:00\n2030-03-01 24:00"), 3000, ""),
        (("snapshots", "01 23:00\n2030-03-02 00:00", "02 00:00 CET\n2030-03-02 02:00 UTC+2"), 3000, "turned into UTC"),
    ],
)
def test_a_slip_is_named(solve, caplog, change, cost, warning):
    assert solve(*change) == cost
    assert warning in caplog.text
    assert bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (("snapshots", "02 00:00", "01 23:00"), "the snapshot 2030-03-01 23:00:00 appears twice"),
        (("snapshots", "23:00", "23:00+01:00"), "has a time zone and '2030-03-02 00:00' has none"),
        (
            ("snapshots", "snapshot\n2030-03-01 23:00", "snapshot,objective\n2030-03-01 23:00,1"),
            "'objective' of '2030-03-02",
        ),
        (("generators", "300,20", ",20"), "the p_nom of 'mill' is blank. Write 0"),
        (("generators", "300,20", "300"), "the marginal_cost of 'mill' is blank"),
        (("loads", "town,a", "town,a\nfarm,a"), "the p_set of 'farm' is not given"),
        (("loads-p_set", ",50", ","), "'town': p_set is missing"),
        (("loads-p_set", "town", "towm"), "did you mean 'town'"),
    ],
)
def test_what_cannot_be_meant_is_refused(solve, change, error):
    with pytest.raises(cp.InputError, match=error):
        solve(*change)


@pytest.mark.parametrize(
    "text", ["12:00 UTC+1", "12:00 GMT+01:00", "13:00 CEST", "06:00 (EST)", "11:00Z", "16:30+05:30"]
)
def test_a_zone_moves_the_time_the_right_way(text):
    assert readings([f"2030-06-01 {text}"]) == [[pd.Timestamp("2030-06-01 11:00")]]


@pytest.mark.parametrize(
    ("spacing", "weights", "named"),
    [
        ("15min", [1, 1, 1], "(objective, generators)"),
        ("15min", [0.25, 1, 0.25], "(generators)"),
        ("3h", [1, 1, 1], "3 h apart"),
        ("1h", [0.25, 0.25, 0.25], "as 0.25 h"),
        ("15min", [0.25, 0.25, 0.25], ""),
        ("1h", [365, 365, 1], ""),
    ],
)
def test_weightings_are_held_against_the_spacing(spacing, weights, named, caplog):
    n = one_bus()
    n.set_snapshots(pd.date_range("2030", periods=4, freq=spacing))
    n.snapshot_weightings = pd.DataFrame([weights] * 4, n.snapshots, ["objective", "generators", "stores"])
    with pytest.raises(cp.InputError, match=re.escape(named)) if weights[1] == 1 else nullcontext():
        cp.create_model(n)
        assert named in caplog.text
        assert bool(named) == bool(caplog.text)


def test_a_blank_factor_is_unknown(solve, tmp_path):
    assert solve("carriers", "coal,1", "coal,") == 3000
    with pytest.raises(cp.InputError, match="'mill'"):
        cp.optimize(cp.read(tmp_path), carbon_price=1)


def test_a_series_that_lacks_a_snapshot_is_refused():
    n = one_bus(hours=3)
    n.loads_t["p_set"] = pd.DataFrame({"town": 50.0}, n.snapshots[:2])
    with pytest.raises(cp.InputError, match="'town': p_set is missing"):
        cp.optimize(n)


def test_mw_are_not_taken_for_shares(tmp_path, caplog):
    n, file = one_bus(hours=2), tmp_path / "profile.csv"
    file.write_text("load\n40\n50\n")
    with pytest.raises(cp.InputError, match=r"line 2: '40' is too large for a share.*load \(MW\)"):
        read_profile(file, Tables(n), 50)
    file.write_text("load (MW)\n40\n50\nTotal\n")
    assert read_profile(file, Tables(n), 50).tolist() == [40, 50]
    read_profile([40, 50], Tables(n), 50)
    assert "reaches 50, which is 2500 MW" in caplog.text


def test_a_total_is_no_bus_unless_there_is_one(tmp_path, caplog):
    n, file = one_bus(), tmp_path / "caps.csv"
    file.write_text("bus,cap\na,0.5\nTotal,0.7\n")
    apply_caps(n, file)
    assert "line 3: the row 'Total'" in caplog.text
    n.add("Bus", "Total")
    apply_caps(n, file)
    assert n.buses["co2_intensity_max"].tolist() == [0.5, 0.7]
