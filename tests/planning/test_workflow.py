"""What a PyPSA workflow passes to a solve, and does with the network afterwards."""

import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from grids import ROOT, one_bus
from linopy.constants import SolverStatus, TerminationCondition

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.solvers.options import share_out

BARRIER = {
    "highs": {"solver": "ipm", "run_crossover": False, "small_matrix_value": 1e-6, "ipm_optimality_tolerance": 1e-4}
    | {"primal_feasibility_tolerance": 1e-5, "dual_feasibility_tolerance": 1e-5, "parallel": "on"},
    "gurobi": {"method": 2, "crossover": 0, "BarConvTol": 1e-5, "AggFill": 0, "GURO_PAR_BARDENSETHRESH": 200}
    | {"FeasibilityTol": 1e-4},
}
KEPT = {"highs": {"random_seed": 123, "mip_feasibility_tolerance": 1e-9}, "gurobi": {"Seed": 123, "threads": 1}}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_a_result_unpacks_in_linopys_words(three_bus):
    results = {
        ("ok", "optimal"): cp.optimize(one_bus(cap=0.7)),
        ("ok", "suboptimal"): cp.optimize(three_bus, bound_time=0),
        ("warning", "infeasible"): cp.optimize(one_bus(cap=0.1)),
        ("warning", "time_limit"): cp.optimize(
            one_bus(cap=0.7), time_limit=0.2, extra_functionality=lambda *_: time.sleep(0.2)
        ),
    }
    for expected, (status, condition) in results.items():
        assert (SolverStatus(status).value, TerminationCondition(condition).value) == expected


@pytest.mark.parametrize("solver", BARRIER)
def test_options_for_one_large_solve_are_left_out_with_a_warning(solver, caplog):
    options = BARRIER[solver] | KEPT[solver]
    assert share_out(options, [solver]) == {solver: KEPT[solver]}
    assert all(name in caplog.text for name in BARRIER[solver])
    result = cp.optimize(one_bus(cap=0.7), solver_name=solver, solver_options=options, io_api="direct", progress=False)
    assert (result.objective, result.lower_bound) == pytest.approx((3500, 3500), rel=1e-4)


@pytest.mark.slow
def test_the_log_has_progress_warnings_outcome_and_errors():
    cp.optimize(one_bus(cap=0.7), log_fn="logs/run.log", keep_files=True)
    with pytest.raises(cp.InputError):
        cp.optimize(one_bus(), log_fn="logs/run.log", gap=-1)
    cp.optimize(one_bus(), keep_files=True)
    log = Path("logs/run.log").read_text(encoding="utf-8")
    assert re.search(r"(?s)WARNING The option keep_files.*best plan 3,500.*optimal: .*ERROR gap must be", log)
    assert log.count("keep_files") == 1
    with pytest.raises(cp.InputError, match="log_fn: cannot write to logs"):
        cp.optimize(one_bus(), log_fn="logs")


def test_a_hook_sees_what_the_user_set_even_if_it_cannot_be_copied():
    def hook(network, _):
        with network.lock:
            network.model.add_constraints(network.model["Generator-p"].sel(name="coal") <= network.config["coal"])

    n = one_bus(cap=0.9)
    n.config, n.lock = {"coal": 40}, threading.Lock()
    assert cp.optimize(n, extra_functionality=hook).objective == pytest.approx(40 * 20 + 60 * 50)


@pytest.mark.parametrize("file", ["solved.nc", "folder"])
@pytest.mark.slow
def test_overwriting_meta_changes_no_marginal_emissions(file, caplog):
    """At 100 a tonne gas is the cheaper, and so serves one more MWh."""
    n = one_bus()
    cp.optimize(n, carbon_price=100)
    n.meta = {"wildcards": {}}
    (n.export_to_netcdf if file.endswith(".nc") else n.export_to_csv_folder)(file)
    assert [cp.marginal_emissions(each).item() for each in (n, cp.read(file))] == pytest.approx([0.4, 0.4])
    assert "carbonplan_solved_with" not in caplog.text
    cp.optimize(n)
    assert cp.marginal_emissions(n).item() == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("source", "flag", "said"),
    [
        ("def extra_functionality(n, s):\n    n.model['Generator-q']\n", "rows.py", "rows.py, line 2: KeyError"),
        ("def extra_functionality(n, s)\n", "rows.py", "rows.py, line 1: expected ':'"),
        ("def mine(n, s): ...\n", "rows.py:mien", "did you mean 'mine'"),
        ("", "other.py", "cannot read other.py"),
    ],
)
def test_a_bad_file_of_rows_is_refused_with_its_line(source, flag, said, capsys):
    Path("rows.py").write_text(source)
    assert main(["solve", "three_bus", "--extra-functionality", flag]) == 2
    assert said in capsys.readouterr().err


@pytest.mark.slow
def test_a_file_of_rows_reaches_a_studys_workers(capsys):
    source = "def mine(n, s):\r\n    n.model.add_constraints(n.model['Generator-p'].sel(name='coal') <= 40)\r\n"
    Path("rows.py").write_text(source, encoding="utf-8-sig")
    one_bus().export_to_netcdf("case.nc")
    flags = ["--from", "0.8", "--to", "0.9", "--steps", "2", "--workers", "2", "--extra-functionality", "rows.py:mine"]
    assert main(["sweep", "case.nc", *flags]) == 0
    assert "at a cost of 3,800" in capsys.readouterr().out


WRITE = """
import pandas as pd, pypsa
n = pypsa.Network()
n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
n.add("Carrier", "coal", co2_emissions=1.0)
n.add("Carrier", "gas", co2_emissions=0.4)
for bus in "ab":
    n.add("Bus", bus, v_nom=100)
n.add("Line", "ab", bus0="a", bus1="b", x=1, s_nom=500)
n.add("Generator", "coal", bus="a", carrier="coal", p_nom=300, marginal_cost=20)
n.add("Generator", "gas", bus="a", carrier="gas", p_nom=300, marginal_cost=50)
n.add("StorageUnit", "idle", bus="a", p_nom=1, marginal_cost=1000)
n.add("Load", "town", bus="b", p_set=pd.Series([100.0, 200.0], n.snapshots))
n.meta = {"least_gas": 60}
n.export_to_netcdf("resources/network.nc")
"""
READ = """
import pypsa
n = pypsa.Network("results/network.nc")
assert n.generators_t.p["gas"].round(3).tolist() == [60, 100], n.generators_t.p
assert n.buses_t["co2_intensity"]["b"].round(4).tolist() == [0.64, 0.7]
assert n.buses.at["b", "co2_intensity_max"] == 0.7 and n.meta["least_gas"] == 60
assert str(n.snapshots[1]) == "2030-01-01 01:00:00" and round(n.objective) == 10_800
"""


@pytest.mark.parametrize("pinned", ["pypsa==0.30.* pandas<3 xarray<2025.7", "pypsa==1.2.*"])
@pytest.mark.long
def test_the_manuals_rule_runs_in_snakemake_beside_an_older_pypsa(pinned):
    """It installs Snakemake and that PyPSA. carbonplan's environment is this one."""
    subprocess.run([sys.executable, "-m", "venv", "old"], check=True)
    subprocess.run(["old/bin/pip", "install", "--quiet", "--no-compile", "snakemake", *pinned.split()], check=True)
    for file, text in re.findall(r"`([\w.]+)`:\n\n```\w+\n([^`]*)```", (ROOT / "docs/workflows.md").read_text()):
        Path(file).write_text(text)
    for folder in ("envs", "resources"):
        Path(folder).mkdir()
    Path("envs/carbonplan").symlink_to(sys.prefix)
    Path("caps.csv").write_text("bus,cap\nb,0.7\n")
    offline = os.environ | {"PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS": "false"}
    for command in (["python", "-c", WRITE], ["snakemake", "--cores", "2"], ["python", "-c", READ]):
        subprocess.run([f"old/bin/{command[0]}", *command[1:]], check=True, env=offline)
    assert "The rows that rows.py adds" in Path("logs/carbonplan.log").read_text(encoding="utf-8")
