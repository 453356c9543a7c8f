import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from grids import one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.report import map_data

HOSTILE = "</script><img src=x onerror=document.title=1> $\\frac$"

# Moves the slider, and writes what the first bus then shows into the page.
PROBE = """<script>
const seen = [0, 1].map((step) => {
  slider.value = step;
  slider.dispatchEvent(new Event("input"));
  return moment.textContent + " " + document.querySelector("circle title").textContent.split(": ").pop();
});
const drawn = [...document.images].filter((image) => image.src.startsWith("data:")).length;
document.body.dataset.seen = [...seen, drawn, document.images.length].join("|");
</script>"""


@pytest.mark.slow
def test_the_page_works_in_a_browser_and_keeps_names_as_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    n = one_bus(hours=2)
    n.buses_t["co2_intensity_max"] = pd.DataFrame({"a": [0.5, 1.0]}, n.snapshots)
    n.add("Bus", HOSTILE)
    n.add("Line", "line", bus0="a", bus1=HOSTILE, x=1, s_nom=10)
    n.add("Load", HOSTILE, bus=HOSTILE, p_set=5)
    n.add("Generator", HOSTILE, bus="a", carrier=HOSTILE, p_nom_extendable=True, p_nom_max=1, capital_cost=1)
    n.generators.loc[HOSTILE, "co2_factor"] = 1.0
    n.export_to_netcdf(tmp_path / "case.nc")
    assert main(["solve", str(tmp_path / "case.nc"), "-o", str(tmp_path), "--bound-time", "0"]) == 0
    html = (tmp_path / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', html)
    (tmp_path / "probe.html").write_text(html + PROBE)

    flags = "--headless --disable-gpu --no-first-run --disable-sync "
    flags += "--disable-background-networking --disable-component-update"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [*command, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120, check=True
    ).stdout
    seen = "2030-03-01 00:00:00 about 0.50 t/MWh, at its limit|2030-03-01 01:00:00 about 1.00 t/MWh, at its limit|4|4"
    assert f'data-seen="{seen}"' in shown
    assert "<title>carbonplan solve: case.nc</title>" in shown
    assert shown.index("What was asked") < shown.index("What to build") < shown.index("<svg")
    assert shown.count('class="plant"') == 1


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
