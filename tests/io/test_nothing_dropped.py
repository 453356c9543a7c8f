"""Every column, cell and statement of a file is used, or named in a warning or a refusal; and no input is lost."""

import os
from pathlib import Path

import pandas as pd
import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.io.caps import apply_caps

TABLES = {
    "buses": "name,co2_intensity_max\ntown,0.7\n",
    "generators": "name,bus,p_nom,marginal_cost,co2_factor\ncoal,town,500,20,1\ngas,town,500,50,0.4\n",
    "loads": "name,bus,p_set\nhomes,town,60\nshops,town,40\n",
    "snapshots": ",snapshot\n0,2030-01-01 00:00\n1,2030-01-01 01:00\n",
    "loads-p_set": ",homes\n0,60\n1,10\n",
}


def folder(path, **changes):
    for name, text in (TABLES | {name.replace("__", "-"): text for name, text in changes.items()}).items():
        (path / f"{name}.csv").write_text(text)
    return path


@pytest.mark.parametrize(
    "changes",
    [
        {"buses": "name,co2_intensity_max (g/kWh)\ntown,700\n"},
        {"loads": "name,bus,P set [kW]\nhomes,town,60000\nshops,town,40000\n"},
        {
            "generators": "name,bus,p_nom (GW),marginal_cost (€/kWh),co2_factor [kg CO2/MWh]\n"
            "coal,town,.5,.02,1000\ngas,town,.5,.05,400\n"
        },
        {"loads__p_set": "homes\n60\n10\n"},
        {"loads__p_set": "homes,shops\n60,40\n10,40\n"},
        {"loads__p_set": "homes,Date Time\n10,2030-01-01 01:00\n60,2030-01-01 00:00\n"},
        {"snapshots": "time\n2030-01-01 00:00\n2030-01-01 01:00\n"},
        {"snapshots": ",Zeitpunkt,objective\n0,2030-01-01 00:00,1\n1,2030-01-01 01:00,1\n"},
    ],
)
def test_the_same_network_written_another_way(changes, tmp_path, caplog):
    n = cp.read(folder(tmp_path, **changes))
    assert n.get_switchable_as_dense("Load", "p_set").to_numpy().tolist() == [[60, 40], [10, 40]]
    assert n.generators[["p_nom", "marginal_cost", "co2_factor"]].to_numpy().ravel() == pytest.approx(
        [500, 20, 1, 500, 50, 0.4]
    )
    assert (n.buses["co2_intensity_max"].item(), n.snapshots[1]) == (
        pytest.approx(0.7),
        pd.Timestamp("2030-01-01 01:00"),
    )
    assert not [record for record in caplog.records if record.name.startswith("carbonplan")]


def test_text_that_pandas_takes_for_missing_stays_text(tmp_path):
    n = cp.read(folder(tmp_path, buses="name,country,height\ntown,NA,n/a\nport,None,12\n"))
    assert (n.buses["country"].tolist(), n.buses["height"].fillna(-1).tolist()) == (["NA", "None"], [-1, 12])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loads": "name,bus,p_set\nhomes,town,60\nshops,town,#N/A\n"}, "line 3: p_set '#N/A'"),
        ({"generators": "name,bus,p_nom,efficiency\ncoal,town,500,n/a\n"}, "line 2: efficiency 'n/a'"),
        ({"loads": "name,bus,p_set (MWh)\nhomes,town,60\n"}, r"'p_set \(MWh\)'.*cannot be turned into MW"),
        ({"loads__p_set": ",homes\n2031-01-01 00:00,60\n2031-01-01 01:00,10\n"}, "line 2.*snapshots.csv has 2030"),
        ({"snapshots": "snapshot,duration\n2030-01-01 00:00,3\n2030-01-01 03:00,3\n"}, "'duration' would not be used"),
        ({"loads": "bus,p_set\ntown,60\n"}, "no column is titled 'name'"),
    ],
)
def test_what_would_be_misread_is_refused(changes, message, tmp_path):
    with pytest.raises(cp.InputError, match=message):
        cp.read(folder(tmp_path, **changes))


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"buses": "name,co2_intensity_max\ntown,n/a\n"}, "line 2: co2_intensity_max 'n/a' is read as blank"),
        ({"loads": "name,bus,p_set,owner\nhomes,town,60,me\n"}, "'owner' is kept"),
        ({"loads": "name,bus,p_set_old\nhomes,town,60\n"}, "'p_set_old' is kept"),
        ({"sources": "name,page\nb,3\n"}, "sources.csv is not read"),
        ({"snapshots": "objective\n3\n3\n"}, "no column of times"),
    ],
)
def test_what_is_not_used_is_named(changes, warning, tmp_path, caplog):
    cp.read(folder(tmp_path, **changes))
    assert warning in caplog.text


def test_a_table_of_caps_names_its_other_columns_and_finds_its_times(tmp_path, caplog):
    n, path = one_bus(hours=2), tmp_path / "caps.csv"
    path.write_text("bus,cap,Date,source\na,0.5,2030-03-01 01:00,guess\n")
    apply_caps(n, path)
    assert (n.buses_t["co2_intensity_max"]["a"].fillna(-1).tolist(), "'source' is not used" in caplog.text) == (
        [-1, 0.5],
        True,
    )
    path.write_text("bus,cap,valid at\na,0.5,2030-03-01 01:00\n")
    with pytest.raises(cp.InputError, match="'valid at' holds times"):
        apply_caps(n, path)


def case(tmp_path, old="", new="", tail=""):
    text = (Path(__file__).parent / "four_bus.m").read_text()
    assert old in text
    (tmp_path / "case.m").write_text(text.replace(old, new) + tail)
    return tmp_path / "case.m"


@pytest.mark.parametrize(
    "statement",
    [
        "x = 1; mpc.bus(:, 3) = 0;",
        "mpc = scale_load(2, mpc);",
        "mpc.baseMVA = 10;",
        "if true\nend",
        "mpc.areas = [1 2] * 2;",
    ],
)
def test_a_matpower_statement_that_could_change_the_case_is_refused_with_its_line(statement, tmp_path):
    path = case(tmp_path, tail=statement)
    with pytest.raises(
        cp.InputError, match=f"line {path.read_text().count(chr(10)) + 1 - statement.count(chr(10))}: computes"
    ):
        cp.read(path)


def test_matpower_arithmetic_fuels_by_name_factors_and_other_fields(tmp_path, caplog):
    text = "mpc.baseMVA = 50/3;\nmpc.bus = [1 3 2^3 0 0 0 1 1 0 135/sqrt(3) 1 1.1 0.9];\n"
    text += "mpc.gen = [1 0 0 9 -9 1 100 1 200 0 %s];\n"
    (tmp_path / "a.m").write_text(text % "" + "mpc.gen_name = {'it''s 100%' 'CT' 'NG'};\nmpc.reserves.req = 5;")
    n = cp.read(tmp_path / "a.m")
    assert (n.generators["carrier"].item(), n.loads["p_set"].item(), n.buses["v_nom"].item()) == (
        "gas",
        8,
        pytest.approx(77.942, abs=1e-3),
    )
    assert "not read: mpc.reserves.req" in caplog.text
    (tmp_path / "a.m").write_text(text % "0.82 0.83")
    assert cp.read(tmp_path / "a.m").generators["co2_factor"].item() == 0.82


@pytest.mark.slow
def test_output_never_destroys_an_input(tmp_path, capsys):
    own, quick = tmp_path / "network.nc", ["--bound-time", "0", "-o", str(tmp_path)]
    one_bus(cap=0.7).export_to_netcdf(own)
    before = own.read_bytes()
    assert (main(["solve", str(own), *quick]), own.read_bytes()) == (2, before)
    assert "would replace 'network.nc'" in capsys.readouterr().err
    assert main(["solve", str(own.rename(tmp_path / "case.nc")), *quick]) == 0
    assert main(["solve", str(tmp_path), "--cap", "0.9", *quick]) == 0
    assert [
        cp.read(tmp_path / name).buses["co2_intensity_max"].item() for name in ("network-before.nc", "network.nc")
    ] == [0.7, 0.9]


@pytest.mark.slow
def test_a_folder_of_inputs_and_results_is_read_as_the_command_needs(tmp_path, capsys):
    here = str(folder(tmp_path))
    assert main(["solve", here, "--cap", "0.9", "--bound-time", "0", "-o", here]) == 0
    assert (main(["trace", here]), cp.read(here).buses["co2_intensity_max"].item()) == (0, 0.7)
    os.utime(tmp_path / "network.nc", (0, 0))
    assert main(["trace", here]) == 2
    assert "is newer than the plan" in capsys.readouterr().err
