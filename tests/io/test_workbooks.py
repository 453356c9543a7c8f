"""Workbooks and tables as people lay them out."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from grids import assert_same_tables, one_bus, tables_of

import carbonplan as cp
from carbonplan.graph.tables import Tables
from carbonplan.io.caps import apply_caps
from carbonplan.io.dates import snapshots_between


@pytest.fixture
def applied(tmp_path):
    def limits(table, change=lambda book: None, n=None):
        """The network with the limits of `table`: text, or rows for a workbook that is then changed."""
        n, path = n or cp.read("three_bus"), tmp_path / ("caps.csv" if isinstance(table, str) else "caps.xlsx")
        if isinstance(table, str):
            path.write_text(table, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in table:
                book.active.append(row)
            change(book)
            book.save(path)
        apply_caps(n, path)
        return n

    return limits


def caps(n):
    return n.buses["co2_intensity_max"].dropna().to_dict()


def formatted(cell, form):
    return lambda book: setattr(book.active[cell], "number_format", form)


def test_a_merged_cell_counts_in_all_its_rows(applied):
    def merge(book):
        for cells in ("A1:C1", "C3:C4"):
            book.active.merge_cells(cells)

    n = applied([["Our caps"], ["bus", "cap", "unit"], ["mine", 2, "lb/kWh"], ["city", 1]], merge)
    assert caps(n) == pytest.approx({"mine": 0.90718474, "city": 0.45359237})


@pytest.mark.parametrize(
    ("title", "value", "form"),
    [
        ("clean_share (%)", 0.57, "0%"),
        ("clean_share", 0.57, "0.0%"),
        ("clean_share (%)", 57, "0"),
        ("clean_share", 57, '0"%"'),
    ],
)
def test_a_share_is_what_its_cell_shows(applied, title, value, form):
    n = applied([["load", title], ["homes", value]], formatted("B2", form))
    assert n.loads.loc["homes", "clean_share_min"] == pytest.approx(0.57)


def test_a_unit_in_the_format_counts(applied):
    assert caps(applied([["bus", "cap"], ["city", 1.0]], formatted("B2", '0.0" lb/kWh"'))) == {"city": 0.45359237}


def test_a_formula_is_blank_only_if_it_was_calculated_so(applied, tmp_path):
    with pytest.raises(cp.InputError, match="line 2: unknown unit '=IF"):
        applied([["bus", "cap", "unit"], ["city", 0.4, '=IF(B2>5,"g/kWh","")']])
    with zipfile.ZipFile(tmp_path / "caps.xlsx") as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'(<c r="C2")[^>]*', rb'\1 t="str"', old.read(name)))
    apply_caps(n := cp.read("three_bus"), tmp_path / "new.xlsx")
    assert caps(n) == {"city": 0.4}


def test_two_sheets_of_caps_are_refused_unless_one_is_hidden(applied):
    def twice(book, state="visible"):
        book.copy_worksheet(book.active)["B2"] = 0.3
        book.active.sheet_state = state

    with pytest.raises(cp.InputError, match="the sheets 'Sheet', 'Sheet Copy' each have such a table"):
        applied([["bus", "cap"], ["city", 0.4]], twice)
    assert caps(applied([["bus", "cap"], ["city", 0.4]], lambda book: twice(book, "hidden"))) == {"city": 0.3}


@pytest.mark.parametrize(
    "table",
    [
        "bus,cap\n,g/kWh\ncity,450\n",
        "bus,cap\n,-\ncity,0.45\n",
        "bus;cap\n-;[g CO2/kWh]\ncity;450\n",
        "cap,bus\n(kg/MWh),name\n450,city\n",
        "bus,cap\ncity,\uff10\uff0e\uff14\uff15\n",
        "bus,cap\uff08g/kWh\uff09\ncity,\uff14\uff15\uff10\n",
    ],
)
def test_a_row_of_units_and_full_width_digits(applied, table):
    assert caps(applied(table)) == pytest.approx({"city": 0.45})


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("bus,cap\ncity,\n", "line 2: the cap is blank, but bus 'city' has one. Write inf"),
        ("bus,cap\nmine,#N/A\n", "line 2: cap '#N/A' is what a failed formula leaves"),
        ("bus,cap\nmine,\n", "sets no limit"),
        ("bus,cap,penalty\nmine,1,50\n", "the column 'penalty' would not be used"),
        ("bus,cap,averging\nmine,1,day\n", "did you mean 'averaging'"),
    ],
)
def test_a_table_that_could_lose_a_limit_is_refused(applied, table, words):
    with pytest.raises(cp.InputError, match=words):
        applied(table)


def test_inf_lifts_a_cap(applied):
    assert caps(applied("bus,cap\ncity,inf\nmine,\n")) == {"city": np.inf}


FOLDER = {
    "buses": "name,co2_intensity_max\na,700 g/kWh\n",
    "generators": "name,bus,p_nom,marginal_cost,co2_factor\n,,kW,$,g/kWh\nc,a,3e5,$20,1000\ng,a,0.3 GW,50,400\n",
    "loads": "name,bus\ntown,a\n",
    "snapshots": "snapshot\n2030-03-30 23:00+01:00\n2030-03-31 00:00+01:00\n"
    "2030-03-31 01:00+01:00\n2030-03-31 03:00+02:00\n",
    "loads-p_set": "snapshot,town\n,GW\n0,0.1\n1,0.1\n2,0.1\n3,0.1\n",
}


def folder(tmp_path, **changes):
    for name, text in (FOLDER | changes).items():
        (tmp_path / f"{name}.csv").write_text(text)
    return cp.read(tmp_path)


def test_units_in_a_folder_and_its_local_days(tmp_path, applied):
    n = folder(tmp_path)
    assert cp.optimize(n, bound_time=0).objective == pytest.approx(4 * 3500, rel=1e-5)
    assert n.buses_t["utc_offset"]["a"].tolist() == [1, 1, 1, 2]
    assert snapshots_between(Tables(n), "2030-03-31", "2030-03-31").equals(n.snapshots[1:])
    with pytest.raises(cp.InputError, match="could be local time or UTC"):
        applied("bus,cap,snapshot\na,0.5,2030-03-31 00:00\n", n=n)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"generators": "name,bus,p_nom,marginal_costs\nc,a,300,20\n"}, "did you mean 'marginal_cost'"),
        ({"generators": "name,bus,p_nom_mw\nc,a,300\n"}, "did you mean 'p_nom'"),
        ({"generators": "name,bus,p_nom_extendable,capital_cost\nc,a,true,\n"}, "capital_cost of 'c' is blank"),
        ({"buses": "name,co2_intensity_max\na,#N/A\n"}, "failed formula"),
        ({"line": "name,bus0,bus1\n"}, "did you mean 'lines'"),
        ({"generators_p_max_pu": "snapshot,c\n"}, "did you mean 'generators-p_max_pu'"),
        ({"generators-p_maxpu": "c\n1\n1\n1\n1\n"}, "did you mean 'p_max_pu'"),
        ({"generators-p_nom": "c\n1\n1\n1\n1\n"}, "p_nom cannot change with time"),
        ({"generators-p_max_pu": "cc,g\n0.5,1\n0.2,1\n0.9,1\n1,1\n"}, "unknown name 'cc'"),
    ],
)
def test_a_folder_that_would_be_misread_is_refused(tmp_path, changes, words):
    with pytest.raises(cp.InputError, match=words):
        folder(tmp_path, **changes)


def test_what_pypsa_s_models_export_is_no_slip(tmp_path):
    generators = "name,bus,p_nom,vom_cost,capital_cost_old\nc,a,300,2,5\n"
    n = folder(tmp_path, generators=generators, carriers="name,co2_emissions\n,0\ncoal,1\n")
    assert (n.generators.loc["c", "vom_cost"], n.carriers.index.tolist()) == (2, ["coal"])


@pytest.mark.slow
def test_pypsa_s_workbook_is_its_network(tmp_path):
    n = one_bus(2, cap=0.7)
    n.meta = {"run": {"year": 2030}}
    n.add("StorageUnit", "007", bus="a", p_nom=1.234, efficiency_dispatch=pd.Series([0.9, 0.8], n.snapshots))
    curve = pd.DataFrame({"p_pu": [0, 0.5, 1], "marginal_cost": [0, 10, 30]})
    n.add("Generator", "mill", bus="a", carrier="gas", p_nom=10, marginal_cost=curve)
    n.export_to_excel(tmp_path / "case.xlsx")
    n.export_to_csv_folder(tmp_path / "case")
    read, expected = cp.read(tmp_path / "case.xlsx"), cp.read(tmp_path / "case")
    assert_same_tables(tables_of(expected), tables_of(read))
    assert (read.meta, read.storage_units.loc["007", "p_nom"]) == (n.meta, 1.234)
    assert cp.optimize(read, bound_time=0).objective == pytest.approx(cp.optimize(n, bound_time=0).objective)

    book = openpyxl.load_workbook(tmp_path / "case.xlsx")
    book["loads"]["C2"] = None
    book.save(tmp_path / "case.xlsx")
    with pytest.raises(cp.InputError, match=r"case.xlsx, sheet 'loads': the p_set of 'town' is blank"):
        cp.read(tmp_path / "case.xlsx")
