import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.io.netcdf import write_netcdf
from carbonplan.report import map_data, page, plan_story
from carbonplan.report.story import Section, Table

HOSTILE = "</script><img src=x onerror=document.title=1> $\\frac$"

# Focuses each bus at each time, and writes what the page then shows into it.
PROBE = """<script>
const seen = { width: innerWidth, readings: [] };
for (let step = 0; step <= slider.max; step++) {
  slider.value = step;
  slider.dispatchEvent(new Event("input"));
  seen.readings.push([...document.querySelectorAll("circle[tabindex]")].map((dot) => {
    dot.dispatchEvent(new Event(step % 2 ? "focus" : "click"));
    return reading.textContent;
  }));
}
const isCut = (cell) => cell.getBoundingClientRect().right > document.documentElement.clientWidth + 1;
const hidden = () => [...document.querySelectorAll("tbody tr")].filter((row) => !row.offsetHeight).length;
seen.cut = [...document.querySelectorAll("td, dd")].filter(isCut).length;
seen.hidden = [hidden()];
document.querySelectorAll("label[for^=all]").forEach((label) => label.click());
seen.hidden.push(hidden());
seen.images = [...document.images].map((image) => image.src.startsWith("data:") && image.width);
slider.value = 0; // as a browser does after Back
dispatchEvent(new Event("pageshow"));
setTimeout(() => (document.body.dataset.seen = JSON.stringify({ ...seen, moment: moment.textContent })), 50);
</script>"""


def in_a_browser(folder, width):
    """The page's document after the probe, and what that saw."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    (folder / "probe.html").write_text((folder / "report.html").read_text() + PROBE)
    flags = f"--headless --disable-gpu --no-first-run --disable-sync --window-size={width},900 "
    flags += "--disable-background-networking --disable-component-update --virtual-time-budget=2000"
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [*command, (folder / "probe.html").as_uri()], capture_output=True, text=True, timeout=120, check=True
    ).stdout
    return shown, json.loads(unescape(re.search(r'data-seen="([^"]*)"', shown)[1]))


@pytest.mark.slow
def test_the_page_works_in_a_browser_and_keeps_names_as_text(tmp_path):
    n = one_bus(hours=2)
    n.buses_t["co2_intensity_max"] = pd.DataFrame({"a": [0.5443, 1.0]}, n.snapshots)
    n.add("Bus", HOSTILE)
    n.add("Line", "line", bus0="a", bus1=HOSTILE, x=1, s_nom=10)
    n.add("Load", HOSTILE, bus=HOSTILE, p_set=5)
    n.add("Generator", HOSTILE, bus="a", carrier=HOSTILE, p_nom_extendable=True, p_nom_max=1, capital_cost=1)
    n.generators.loc[HOSTILE, "co2_factor"] = 1.0
    n.export_to_netcdf(tmp_path / "case.nc")
    assert main(["solve", str(tmp_path / "case.nc"), "-o", str(tmp_path), "--bound-time", "0"]) == 0
    html = (tmp_path / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', html)
    assert re.search(r"<noscript>((?!</noscript>).)*<img", html, re.DOTALL)
    shown, seen = in_a_browser(tmp_path, 1280)
    assert seen["readings"][0] == [
        "a: 0.5443 t/MWh, cap 0.5443, load 100 MW, at its limit",
        f"{HOSTILE}: 0.5443 t/MWh, load 5 MW",
    ]
    assert (len(seen["images"]), all(seen["images"])) == (4, True)
    assert "<title>carbonplan solve: case.nc</title>" in shown
    assert shown.index("What was asked") < shown.index("What to build") < shown.index("<svg")
    assert shown.count('class="plant"') == 1


@pytest.mark.parametrize("width", [1280, 390])
@pytest.mark.slow
def test_the_pages_values_are_those_of_the_network(solved_ieee39, tmp_path, width):
    n, result = solved_ieee39
    story = plan_story.of_result(result, result.summary(), Section("Buses", tables=[Table("All", n.buses[["v_nom"]])]))
    (tmp_path / "report.html").write_text(page.render("plan", story, result.summary(), True, result.flow))
    write_netcdf(n.copy(), tmp_path / "network.nc", "water_tank")
    stored, (_, seen) = cp.read(tmp_path), in_a_browser(tmp_path, width)
    readings = pd.DataFrame(seen["readings"]).stack()
    load = stored.loads_t.p.T.groupby(stored.loads["bus"]).sum().T.reindex(columns=stored.buses.index, fill_value=0)
    for pattern, values, within in (
        (r": ([\d.]+) t/MWh", stored.buses_t["co2_intensity"], 5.1e-5),
        (r"cap ([\d.]+)", np.tile(stored.buses["co2_intensity_max"], len(stored.snapshots)), 5.1e-5),
        (r"load ([\d.,]+) MW", load.where(stored.buses_t["co2_intensity"].notna()), 0.06),
    ):
        shown = readings.str.extract(pattern)[0].str.replace(",", "").astype(float)
        np.testing.assert_allclose(shown, np.ravel(values), atol=within, rtol=0)
    assert (seen["width"] < 640) == (width < 640)
    assert (seen["cut"], seen["moment"]) == (0, str(n.snapshots[0]))
    assert seen["hidden"][0] > 0 == seen["hidden"][1]
    assert min(seen["images"]) >= 800


@pytest.mark.slow
def test_the_slider_thins_out_to_keep_the_page_small(solved_ieee39, monkeypatch):
    monkeypatch.setattr(map_data, "_MAP_BYTES", 300)
    assert len(map_data.map_data(solved_ieee39[1].flow)["labels"]) == 4


def test_the_plots_show_the_results_numbers_with_units(solved_ieee39):
    n, result = solved_ieee39
    grid = cp.plot.grid(result.flow, n.snapshots[3]).axes
    dots = grid[0].collections[-1]
    np.testing.assert_allclose(dots.get_array().filled(np.nan), n.buses_t["co2_intensity"].iloc[3])
    assert len(np.unique(dots.get_offsets().round(2), axis=0)) == 39
    assert "t/MWh" in grid[1].get_ylabel()
    assert cp.plot.intensity(result.flow).axes[0].images[0].get_array().shape == (21, 12)
    assert [axes.get_title("left") for axes in cp.plot.dispatch(result).axes] == [
        "With carbon limits",
        "Without limits",
    ]
    assert (
        max(line.get_ydata().max() for line in cp.plot.tanks(result.flow).axes[0].lines)
        == n.storage_units_t.state_of_charge.max().max()
    )
    for side in cp.plot.ledger(result.flow).axes:
        assert sum(bar.get_width() for bar in side.patches) == pytest.approx(result.emissions["generation"])
    assert cp.plot.progress(result).axes[0].lines[0].get_ydata()[-1] == result.objective


def test_results_display_in_a_notebook(solved_ieee39):
    result = solved_ieee39[1]
    assert "2.79 million" in result._repr_html_()
    assert f"{result.emissions['loads']:,.1f}" in result.flow._repr_html_()
    assert cp.plot.ledger(result.flow)._repr_png_().startswith(b"\x89PNG")
