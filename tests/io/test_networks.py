import csv
import re
import shutil

import pandas as pd
import pypsa
import pytest
from grids import ROOT, assert_same_tables, empty, shared, tables_of

import carbonplan as cp


def assert_same_inputs(found, expected):
    for name, table in tables_of(expected, "Input").items():
        if len(table):
            pd.testing.assert_frame_equal(
                tables_of(found, "Input")[name],
                table,
                check_like=True,
                check_dtype=False,
                check_index_type=False,
                check_column_type=False,
                check_freq=False,
            )


@pytest.mark.parametrize(("case", "source"), [("ieee39", "ieee39_day"), ("ieee39_plan", "ieee39_plan")])
def test_built_in_cases_hold_the_benchmark_data(case, source):
    assert_same_inputs(cp.read(case), pypsa.Network(shared(f"cases/{source}.nc")))


def test_a_folder_that_went_through_a_german_spreadsheet(tmp_path):
    def respelt(cell):
        cell = re.sub(r"(\d{4})-(\d\d)-(\d\d) (\d\d:\d\d):00", r"\3.\2.\1 \4", cell)
        return {"True": "WAHR", "False": "FALSCH"}.get(
            cell, cell.replace(".", ",") if re.fullmatch(r"-?\d+\.\d+(e-\d+)?", cell) else cell
        )

    for source in (ROOT / "cases/ieee39_plan").glob("*.csv"):
        header, *rows = csv.reader(source.read_text().splitlines())
        timed = "-" in source.stem
        with (tmp_path / source.name).open("w", encoding="utf-16", newline="") as file:
            body = [[*map(respelt, row), ""] for row in (rows[::-1] if timed else rows)]
            title = ["Exported table"] + [""] * len(header)
            csv.writer(file, delimiter=";").writerows(
                [
                    title,
                    [],
                    [*(header if timed else (each.title().replace("_", " ") for each in header)), ""],
                    *body,
                    [""] * 3,
                ]
            )
    assert_same_tables(tables_of(cp.read("ieee39_plan")), tables_of(cp.read(tmp_path)))


def test_a_folder_refers_to_buses_and_carriers_however_they_are_retyped(tmp_path):
    folder = shutil.copytree(ROOT / "cases/ieee39", tmp_path / "case")
    text = (folder / "generators.csv").read_text()
    (folder / "generators.csv").write_text(text.replace("coal 30,30,900.0,coal", "coal 30,30.0,900.0,Coal"))
    assert (folder / "generators.csv").read_text() != text
    assert_same_tables(tables_of(cp.read("ieee39")), tables_of(cp.read(folder)))


def test_a_folder_keeps_names_ports_periods_and_curves(tmp_path):
    n = empty(["007", "NA", "1e3"], 2)
    n.set_investment_periods([2030, 2040])
    n.add("Link", ["1", "2"], bus0="007", bus1="NA", bus2=["1e3", ""], efficiency2=0.25)
    n.add("Generator", "01", bus="007", p_nom=5, marginal_cost={0.0: 0.0, 0.5: 1.5, 1.0: 2.5}, site_group="1")
    n.add("Load", "02", bus="NA", p_set=[1.0, 2.0, 3.0, 4.0])
    n.export_to_csv_folder(tmp_path / "case")
    found = cp.read(tmp_path / "case")
    assert_same_inputs(found, n)
    pd.testing.assert_frame_equal(
        found.c.generators.piecewise["marginal_cost"],
        n.c.generators.piecewise["marginal_cost"],
        check_column_type=False,
    )


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("generators.csv", ",900.0,", ",big,", "generators.csv, line 2: p_nom 'big' is not a number"),
        ("generators.csv", "coal 32", "coal 30", "line 3: the name 'coal 30' appears twice"),
        ("generators.csv", ",900.0,", ",n/a,", "line 2: p_nom 'n/a' is not a number"),
        ("generators.csv", "coal 30,30,", "coal 30,300,", "line 2: unknown bus '300' .did you mean '30'"),
        ("loads-p_set.csv", ",D39", ",D399", "unknown name 'D399' .did you mean 'D39'"),
        ("snapshots.csv", "11,2025-06-01 23:00:00,2,2,2\n", "", "12 rows for 11 snapshots"),
        ("storage_units.csv", "True", "maybe", "'maybe' is neither true nor false"),
    ],
)
def test_a_damaged_folder_is_refused_with_the_place(file, old, new, message, tmp_path):
    folder = shutil.copytree(ROOT / "cases/ieee39", tmp_path / "case")
    (folder / file).write_text((folder / file).read_text().replace(old, new, 1))
    with pytest.raises(cp.InputError, match=message):
        cp.read(folder)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ieee93", "did you mean 'ieee39'"),
        ("text.nc", "cannot be read as a network"),
        ("text.txt", "expected PyPSA's .nc file"),
        (".", "no buses.csv"),
    ],
)
def test_what_is_no_network_is_refused(name, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in ("text.nc", "text.txt"):
        (tmp_path / file).write_text("hello")
    with pytest.raises(cp.InputError, match=message):
        cp.read(name)
