"""Only what carbonplan wrote is replaced or removed."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.cli import main, saving, single


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(saving.page, "map_data", lambda *_: 1 / 0)  # the pictures take longer than all the rest
    one_bus(cap=0.7).export_to_netcdf("case.nc")


def run(words):
    return main([*words.split(), "-o", "out"])


def contents():
    return {file.name: file.read_bytes() for file in Path("out").iterdir() if file.is_file()}


@pytest.mark.parametrize(
    "name", ["limits.csv", "ledger.csv", "misses.csv", "summary.json", "report.html", "network.nc"]
)
def test_a_file_of_the_user_s_is_refused_before_the_solve(name, monkeypatch, capsys):
    Path("out").mkdir()
    Path("out", name).write_bytes(Path("case.nc").read_bytes() if name == "network.nc" else b'{"bus": "cap"}')
    before = contents()
    monkeypatch.setattr(single.cp, "optimize", lambda *_, **__: pytest.fail("it was solved"))
    assert run("solve case.nc") == 2
    assert name in capsys.readouterr().err
    assert contents() == before


@pytest.mark.slow
def test_a_file_that_was_edited_or_appears_meanwhile_is_the_user_s(monkeypatch, tmp_path):
    assert run("solve case.nc") == 0
    with Path("out/ledger.csv").open("a") as ledger:
        ledger.write("checked,,,\n")
    before = contents()
    assert (run("solve case.nc"), contents()) == (2, before)

    Path("out/ledger.csv").unlink()
    optimize = cp.optimize
    monkeypatch.setattr(saving.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(cp, "optimize", lambda *a, **k: Path("out/ledger.csv").write_text("mine") and optimize(*a, **k))
    assert (run("solve case.nc"), contents()) == (2, before | {"ledger.csv": b"mine"})
    assert len(list(tmp_path.glob("carbonplan-*/network.nc"))) == 1


@pytest.mark.parametrize("summary", ["lists them", "has no list", "is gone"])
@pytest.mark.slow
def test_a_new_plan_takes_the_old_one_s_tables_with_it(summary):
    assert run("solve case.nc") == run("trace out --by bus") == 0
    assert {"limits.csv", "zones.csv", "zone_intensity.csv"} < {*contents()}
    Path("out/sites.csv").write_text("my,sites\n")
    Path("out/redispatch.csv").write_text("my,own\n")
    stored = json.loads(Path("out/summary.json").read_text())
    assert stored.pop("files").keys() == {*contents()} - {"summary.json", "sites.csv", "redispatch.csv"}
    if summary == "has no list":
        Path("out/summary.json").write_text(json.dumps(stored))
    if summary == "is gone":
        Path("out/summary.json").unlink()
    assert run("solve case.nc --cap 2") == 0
    assert {*contents()} == {
        "summary.json",
        "report.html",
        "network.nc",
        "ledger.csv",
        "sites.csv",
        "redispatch.csv",
        "tables.xlsx",
    }


@pytest.mark.slow
def test_a_study_leaves_the_plan_and_a_plan_the_study():
    assert run("solve case.nc") == 0
    plan = contents()["network.nc"]
    assert run("sweep out --from 0.6 --to 0.8 --steps 2 --workers 1") == 0
    assert contents()["network.nc"] == plan
    assert (run("solve case.nc"), "sweep.csv" in contents()) == (0, True)


@pytest.mark.slow
def test_a_plan_that_was_edited_in_place_stays_beside_its_solution():
    assert run("solve case.nc") == 0
    n = cp.read("out")
    n.loads["p_set"] = 50.0
    n.export_to_netcdf("out/network.nc")
    edited = contents()["network.nc"]
    assert run("solve case.nc") == 2
    assert (run("solve out"), contents()["network-before.nc"]) == (0, edited)


@pytest.mark.slow
def test_any_title_survives_the_saving():
    n, titles = one_bus(), ["Capex (EUR/kW)", "Capex (EUR_kW)", "i", "t_min", "pw_loss", "Größe " * 60 + "x"]
    for at, title in enumerate(titles):
        n.generators[title] = [at, 0.5]
    n.export_to_csv_folder("case")
    assert run("solve case") == 0
    assert cp.read("out").generators.loc["coal", titles].tolist() == [*range(len(titles))]


def test_what_cannot_be_saved_is_found_before_the_solve(monkeypatch, capsys):
    def refuse(*_):
        raise ValueError("no such name")

    monkeypatch.setattr(saving, "write_netcdf", refuse)
    monkeypatch.setattr(single.cp, "optimize", lambda *_, **__: pytest.fail("it was solved"))
    assert run("solve case.nc") == 2
    assert "could not be saved" in capsys.readouterr().err


@pytest.mark.slow
def test_too_little_room_is_told_at_the_start_and_the_answer_is_not_lost():
    resource = pytest.importorskip("resource")
    done = subprocess.run(
        [sys.executable, "-m", "carbonplan", "solve", "three_bus", "--workers", "1", "-o", "out"],
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert done.returncode == 2
    assert "no room" in done.stderr
    assert "10,500" in done.stdout
