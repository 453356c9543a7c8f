import numpy as np
import openpyxl
import pandas as pd
import pytest
from grids import empty, one_bus

import carbonplan as cp
from carbonplan.graph.editing import cap_load_buses
from carbonplan.graph.tables import Tables
from carbonplan.io.caps import apply_caps
from carbonplan.io.factors import apply_factors
from carbonplan.units import parse_intensity


def caps_from(path, content, snapshots=None):
    n = empty(["007", "16", "Köln"], 2)
    if snapshots is not None:
        n.set_snapshots(pd.to_datetime(snapshots))
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    apply_caps(n, path)
    return Tables(n).values("Bus", "co2_intensity_max")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5", 0.5),
        ("500 g/kWh", 0.5),
        ("500kg/MWh", 0.5),
        ("1.2 lb/kWh", 0.544310844),
        ("1200 lbs CO₂ per MWh", 0.544310844),
        ("0,5 t/MWh", 0.5),
        ("-1e-1", -0.1),
    ],
)
def test_intensities_in_every_unit(text, expected):
    assert parse_intensity(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("low", "not a carbon intensity"),
        ("nan", "not a carbon"),
        ("5 oz/Wh", "unknown unit"),
        ("1,200 lb/MWh", "ambiguous"),
    ],
)
def test_what_is_no_intensity_is_refused(text, message):
    with pytest.raises(cp.InputError, match=message):
        parse_intensity(text)


CLEAN = "bus,cap\n007,0.5\n16,0.25\nKöln,0.125\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        "Our caps;;\r\n;;\r\n Bus ;CAP;\r\n7;0,5;\r\n\r\n16,0;0,25;\r\nKÖLN;0,125;\r\n",
        "sep=;\nbus;cap (g/kWh)\n007;500\n16.0;250\nKo\u0308ln;125",
        'bus\tcap\tunit\tcomment\n007\t500\tkg/MWh\tx\n16\t"0,25"\t\t\nKöln\t125 g/kWh\t\t',
    ],
)
def test_a_table_as_people_save_it_equals_the_clean_one(content, tmp_path):
    np.testing.assert_allclose(caps_from(tmp_path / "caps.csv", content), [[0.5, 0.25, 0.125]] * 2)


def test_a_workbook_with_a_cover_sheet_numbers_and_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    page = book.create_sheet()
    for row in (
        ["Caps"],
        [],
        [None, "Bus", "Cap", "Snapshot"],
        [None, 7, 1.234, None],
        [None, 16, 0.25, pd.Timestamp("2030-03-01 01:00")],
    ):
        page.append(row)
    book.save(tmp_path / "caps.xlsx")
    np.testing.assert_allclose(
        caps_from(tmp_path / "caps.xlsx", None), [[1.234, np.nan, np.nan], [1.234, 0.25, np.nan]]
    )


@pytest.mark.parametrize(
    "date",
    [
        "2030-03-01 01:00",
        "2030-03-01T02:00:00+01:00",
        "01.03.2030 01:00",
        "3/1/2030 1:00 AM",
        "01/03/30 01:00",
        "1 Mar 2030 01:00",
        "47543.0416666667",
    ],
)
def test_dates_in_any_spelling_override_a_buss_own_cap(date, tmp_path):
    assert caps_from(tmp_path / "caps.csv", f"bus,cap,snapshot\n16,0.2,{date}\n16,0.5,\n")[:, 1].tolist() == [0.5, 0.2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus,cap\nKoln,0.5", "line 2: unknown bus 'Koln' .did you mean 'Köln'"),
        ("bus,cap\n16,0.5\n007,low", "line 3: cap 'low' is not a number"),
        ("bus,cap\n16,0,5", "line 2: 3 cells under a header of 2"),
        ('bus,cap\n16,"1,200"', "line 2: cap '1,200' is ambiguous"),
        ("bus,cap\n16,0.5\n16,0.4", "line 3: bus '16' already has a different cap"),
        ("bus,cap,unit\n16,0.5,stone", "line 2: unknown unit 'stone'"),
        ("bus,cap,snapshots\n16,0.5,x", "did you mean 'snapshot'"),
        ("bus,cap,snapshot\n16,0.5,2031-01-01", "line 2: '2031-01-01' is not a snapshot"),
        ("bus,cap,snapshot\n16,0.5,01/02/2030", "could be 2030-02-01.* or 2030-01-02"),
        ("node,limit\n16,0.5", "no header row with the columns 'bus' and 'cap'"),
        ("bus,cap\n", "no rows"),
        (b"\x89PNG\0\0\0", "not a text file"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(content, message, tmp_path):
    with pytest.raises(cp.InputError, match=message):
        caps_from(tmp_path / "caps.csv", content, ["2030-01-02", "2030-02-01"])


def test_an_oversized_table_is_refused_unread(tmp_path):
    with (tmp_path / "caps.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(cp.InputError, match="over the limit of 256 MB"):
        caps_from(tmp_path / "caps.csv", None)


def test_factors_are_per_mwh_of_output_and_a_generators_own_wins(tmp_path):
    n = one_bus()
    n.add("Generator", "old coal", bus="a", carrier="coal", efficiency=0.3)
    (tmp_path / "factors.csv").write_text("carrier,generator,factor,unit\n,old coal,1.3,\nCoal,,900,g/kWh\n")
    apply_factors(n, tmp_path / "factors.csv")
    np.testing.assert_allclose(n.generators["co2_factor"], [0.9, np.nan, 1.3])


def test_one_cap_replaces_hourly_ones_at_buses_with_a_load(three_bus):
    three_bus.buses_t["co2_intensity_max"] = pd.DataFrame({"city": 0.1, "harbour": 0.9}, three_bus.snapshots)
    cap_load_buses(three_bus, 0.6)
    assert Tables(three_bus).values("Bus", "co2_intensity_max").tolist() == [[0.6, 0.9, 0.6]]
