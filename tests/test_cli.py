import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.cli import main


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


@pytest.mark.slow
def test_solve_then_trace_then_verify(capfd):
    assert main(["solve", "three_bus", "-o", "out", "--cap", "850 g/kWh", "--storage", "load_generator"]) == 0
    said = capfd.readouterr()
    assert "proved to be the cheapest" in said.out
    assert "HiGHS" not in said.out + said.err
    assert {*contents("out")} - {"grid.geojson"} == {
        "ledger.csv",
        "limits.csv",
        "network.nc",
        "report.html",
        "summary.json",
        "tables.xlsx",
    }
    solved = summary("out")
    assert (solved["format_version"], solved["objective"]) == (1, pytest.approx(10_500))
    assert solved["seconds"].keys() == {"search", "bound", "total"}
    assert solved["emissions"] == pytest.approx({"generation": 210, "loads": 210, "losses": 0, "storage": 0})
    assert pd.read_csv("out/ledger.csv").set_index("name").loc["homes", "tonnes"] == pytest.approx(82.5)

    assert main(["trace", "out", "-o", "traced", "--by", "bus"]) == 0
    assert (summary("traced")["objective"], summary("traced")["options"]) == (None, {"storage": "load_generator"})
    assert pd.read_csv("traced/zones.csv").set_index("bus").loc["city", "imported"] == pytest.approx(82.5)
    assert main(["verify-ac", "out/network.nc", "--cap", "0.9", "-o", "ac"]) == 0
    assert summary("ac")["ac"]["losses_mwh"] > 0
    assert main(["verify-ac", "out", "--cap", "0.5"]) == 3


@pytest.mark.slow
def test_an_unreachable_cap_exits_3_with_the_misses_and_keeps_earlier_output(capsys):
    assert main(["solve", "three_bus", "--cap", "0.3", "-o", "out"]) == 3
    assert (summary("out")["status"], summary("out")["objective"]) == ("infeasible", None)
    assert pd.read_csv("out/misses.csv")["excess"].tolist() == pytest.approx([0.1, 0.1])
    assert "city" in capsys.readouterr().out

    assert main(["solve", "three_bus", "-o", "out", "--bound-time", "0"]) == 0
    before = contents("out")
    assert "misses.csv" not in before
    assert main(["solve", "three_bus", "--cap", "0.3", "-o", "out"]) == 3
    assert contents("out") == before


@pytest.mark.parametrize("failing", ["writing", "moving"])
@pytest.mark.slow
def test_a_failure_while_saving_leaves_the_folder_whole(failing, monkeypatch):
    Path("out").mkdir()
    for name in ("summary.json", "ledger.csv", "notes.txt"):
        Path("out", name).write_text("mine")
    before, rename = contents("out"), Path.rename

    def fail(*_):
        raise OSError("disk full")

    if failing == "writing":
        monkeypatch.setattr("pypsa.Network.export_to_netcdf", fail)
    else:
        monkeypatch.setattr(
            Path, "rename", lambda old, new: fail() if old.match("new/summary.json") else rename(old, new)
        )
    assert main(["solve", "three_bus", "-o", "out", "--bound-time", "0"]) == 2
    assert contents("out") == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trace", "three_bus"], "not solved"),
        (["verify-ac", "three_bus"], "not solved"),
        (["solve", "nowhere.nc"], "no file or folder"),
        (["solve", "three_bus", "--caps", "caps.csv"], "caps.csv, line 2: unknown bus 'citty' (did you mean 'city'?)"),
        (["solve", "three_bus", "-o", "caps.csv/out"], "caps.csv is a file"),
        (["solve", "three_bus", "--time-limit", "-1"], "time_limit must be"),
        (["site", "three_bus", "--load", "10", "--cap", "0.5", "--buses", "mien"], "did you mean 'mine'"),
        (["sweep", "three_bus", "--from", "0.4", "--to", "1", "--steps", "1"], "--steps must be"),
    ],
)
def test_bad_input_exits_2_with_one_line(arguments, message, capsys):
    Path("caps.csv").write_text("bus,cap\ncitty,0.5\n")
    assert main(arguments) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_a_cap_that_is_no_number_exits_2(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "three_bus", "--cap", "low"])
    assert "--cap: 'low' is not a carbon intensity" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "flags"), [("gurobipy", ["--solver", "gurobi"]), ("distributed", ["--scheduler", "tcp://127.0.0.1:1"])]
)
def test_a_missing_extra_names_its_install_command(module, flags, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["solve", "three_bus", *flags]) == 2
    assert 'pip install ".[' in capsys.readouterr().err


@pytest.mark.slow
def test_names_stay_text_in_the_terminal_and_in_tables(capsys):
    n = one_bus(cap=0.7)
    n.add(
        "Generator",
        "=SUM(A1)[/bold]",
        bus="a",
        carrier="wind",
        p_nom_extendable=True,
        p_nom_max=5,
        capital_cost=1,
        site_group="x",
        site_group_max=1,
    )
    n.generators["site_group"] = n.generators["site_group"].fillna("")
    n.export_to_netcdf("odd.nc")
    assert main(["solve", "odd.nc", "-o", "out", "--bound-time", "0"]) == 0
    assert "=SUM(A1)[/bold]" in capsys.readouterr().out
    assert "'=SUM(A1)[/bold]" in pd.read_csv("out/ledger.csv")["name"].tolist()
    assert "=SUM(A1)[/bold]" in cp.read("out").generators.index


@pytest.mark.parametrize(
    ("arguments", "table", "rows", "code"),
    [
        (["sweep", "--from", "0.3", "--to", "1", "--steps", "3"], "sweep", 3, 0),
        (["site", "--load", "20", "--cap", "0.5", "--buses", "city,harbour"], "sites", 2, 0),
        (["site", "--load", "20", "--cap", "0.1", "--buses", "city"], "sites", 1, 3),
        (["compare", "--segments", "2"], "compare", 5, 0),
    ],
)
@pytest.mark.slow
def test_each_study_writes_its_table_and_page(arguments, table, rows, code):
    assert main([arguments[0], "three_bus", *arguments[1:], "--workers", "1", "--bound-time", "0", "-o", "out"]) == code
    assert len(pd.read_csv(f"out/{table}.csv")) == rows
    assert f"({summary('out')['status']})" in Path("out/report.html").read_text()


def test_help_loads_no_numerical_library():
    probe = (
        "import sys; from carbonplan.cli.arguments import parser; parser().format_help(); print('numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout == "False\n"


@pytest.mark.slow
def test_nothing_contacts_the_network(monkeypatch):
    attempts = []
    monkeypatch.setattr("socket.getaddrinfo", lambda *address, **_: attempts.append(address) or [])
    monkeypatch.setattr("socket.socket.connect", lambda _, address: attempts.append(address))
    with pypsa.option_context("general.allow_network_requests", True):
        assert main(["solve", "three_bus", "-o", "out", "--bound-time", "0"]) == main(["trace", "out"]) == 0
    assert attempts == []
