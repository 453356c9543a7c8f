import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import assert_same_tables, one_bus, tables_of

import carbonplan as cp
from carbonplan.errors import SolverError
from carbonplan.report.story import Section
from carbonplan.report.study_story import of_comparison
from carbonplan.routes import methods
from carbonplan.solvers.backend import Solution
from carbonplan.studies import batch, sweeping

QUICK = {"bound_time": 0, "workers": 1}


@pytest.mark.slow
def test_a_sweep_by_hand():
    n = one_bus()
    before, table = tables_of(n), cp.sweep(n, [1.0, "700 g/kWh", 0.3, 0.4], **QUICK)
    assert table["status"][0] == "infeasible"
    np.testing.assert_allclose(
        table[["cap", "objective", "emissions"]][1:], [[0.4, 5000, 40], [0.7, 3500, 70], [1, 2000, 100]], rtol=1e-6
    )
    assert_same_tables(before, tables_of(n))


def test_a_looser_caps_proof_decides_a_tighter_one(monkeypatch):
    solve = sweeping._Swept.solve

    def unlucky(job, n):
        return solve(job, n) if job.value == 0.2 else replace(solve(job, n), status="no_solution")

    monkeypatch.setattr(sweeping._Swept, "solve", unlucky)
    table = cp.sweep(one_bus(), [0.1, 0.2, 0.3], **QUICK)
    assert table["status"].tolist() == ["infeasible", "infeasible", "no_solution"]


@pytest.mark.slow
def test_a_tighter_caps_plan_replaces_a_worse_one(monkeypatch):
    solve = sweeping._Swept.solve

    def unlucky(job, n):
        return replace(solve(job, n), objective=9000.0) if job.value == 0.7 else solve(job, n)

    monkeypatch.setattr(sweeping._Swept, "solve", unlucky)
    table = cp.sweep(one_bus(), [0.4, 0.7, 1.0], **QUICK)
    assert table["objective"].tolist() == pytest.approx([5000, 5000, 2000])
    assert table["plan_from_cap"].tolist() == [0.4, 0.4, 1.0]
    assert table["gap"][1] == pytest.approx(0.6)


@pytest.mark.slow
def test_a_study_resumes_only_with_the_same_inputs(tmp_path, monkeypatch):
    runs, run = [], batch._run
    monkeypatch.setattr(batch, "_run", lambda network, job: runs.append(job.value) or run(network, job))
    n = one_bus()
    first = cp.sweep(n, [0.7], folder=tmp_path, **QUICK)
    assert cp.sweep(n, [0.7, 1.0], folder=tmp_path, **QUICK)[:1].equals(first)
    assert runs == [0.7, 1.0]

    cp.sweep(n, [0.7], folder=tmp_path, carbon_price=1.0, **QUICK)
    n.generators.loc["gas", "marginal_cost"] = 60
    assert cp.sweep(n, [0.7], folder=tmp_path, **QUICK)["objective"].item() == pytest.approx(4000)
    for file in (tmp_path / "runs").iterdir():
        file.write_text("{")
    assert cp.sweep(n, [0.7], folder=tmp_path, **QUICK)["objective"].item() == pytest.approx(4000)
    assert runs == [0.7, 1.0, 0.7, 0.7, 0.7]


@pytest.mark.slow
def test_processes_and_a_cluster_that_loses_a_worker_give_the_serial_table(three_bus, tmp_path):
    distributed = pytest.importorskip("distributed")
    caps = np.linspace(0.45, 0.9, 4)
    serial = cp.sweep(three_bus, caps, **QUICK).drop(columns="seconds")
    pd.testing.assert_frame_equal(cp.sweep(three_bus, caps, bound_time=0, workers=2).drop(columns="seconds"), serial)

    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard", "--local-directory", tmp_path]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            options = {"scheduler": cluster.scheduler_address, "bound_time": 0}
            table = cp.sweep(
                three_bus, caps, folder=tmp_path, progress=lambda done, _: done == 2 and workers[0].kill(), **options
            )
            assert workers[0].wait(10) != 0
            assert cp.optimize(three_bus, **options).objective == pytest.approx(10_500)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    pd.testing.assert_frame_equal(table.drop(columns="seconds"), serial)
    assert len(list((tmp_path / "runs").iterdir())) == len(caps)


@pytest.mark.slow
def test_sites_are_ranked_by_added_cost_and_ties_are_named():
    n = one_bus()
    n.add("Bus", ["windy", "twin", "dark"])
    n.add(
        "Generator",
        ["farm", "twin farm"],
        bus=["windy", "twin"],
        carrier="wind",
        p_nom_extendable=True,
        capital_cost=25,
    )
    n.add("Generator", "diesel", bus="dark", carrier="coal", p_nom=50)
    table = cp.site(n, 10, 0.7, workers=1).set_index("bus")
    assert table.index.tolist() == ["windy", "twin", "a", "dark"]
    found = table[["added_cost", "footprint", "emissions_change"]][:3]
    np.testing.assert_allclose(found, [[250, 0, 0], [250, 0, 0], [110 * 35 - 2000, 7, -23]], atol=1e-3)
    assert table["built"].tolist() == ["farm +10.0 MW", "twin farm +10.0 MW", "", ""]
    assert table["too_close_to"].tolist() == ["", "windy", "", ""]
    assert (table.loc["dark", "status"], pd.isna(table.loc["dark", "rank"])) == ("infeasible", True)


@pytest.mark.slow
def test_a_comparison_has_a_row_for_each_method_even_one_that_fails(three_bus, monkeypatch):
    def fail(*_):
        raise SolverError("no licence")

    monkeypatch.setitem(methods.METHODS, "global", fail)
    table = cp.compare(three_bus, [1, 4], workers=1)
    assert table["method"].tolist() == ["opf", "binary", "binary", "exact", "global", "auto"]
    np.testing.assert_allclose(table["objective"], [6000, 10_500, 10_500, 10_500, np.nan, 10_500], rtol=1e-5)
    assert (table["status"][0], table["max_cap_excess"][0]) == ("limits_broken", pytest.approx(0.45))
    assert (table["status"][4], table["message"][4]) == ("error", "no licence")
    assert table["variables"][1] < table["variables"][2]
    assert table["max_cap_excess_before_repair"][1] > 0.01 > table["max_cap_excess"][1]


@pytest.mark.slow
def test_a_comparison_says_how_each_solver_fared(three_bus):
    table = cp.compare(three_bus, [2], workers=1, time_limit=30)
    rows, model = table.set_index("method"), cp.create_model(three_bus, 2)
    assert rows.loc[["binary", "exact"], "solver"].tolist() == ["highs", "ipopt"]
    assert (rows["stopped"] == "solved").all()
    size = rows.loc["binary", ["variables", "constraints", "integers"]]
    assert size.tolist() == [model.nvars, model.ncons, model.binaries.nvars]
    assert rows.loc["binary", "nodes"] >= 1
    parts = rows.loc[["binary", "exact"], ["build_seconds", "solve_seconds", "repair_seconds"]]
    assert (parts >= 0).all(axis=None)
    assert (parts.sum(axis=1) < rows.loc[parts.index, "seconds"]).all()
    assert rows.loc["exact", ["lower_bound", "gap", "nodes"]].isna().all()
    last = pd.DataFrame(table.attrs["history"]).groupby("method").last().loc[rows.index]
    assert last["objective"].tolist() == pytest.approx(rows["objective"].tolist())
    assert len(cp.plot.convergence(table).axes[0].lines) == 2 * (len(table) - 1)


@pytest.mark.slow
def test_a_milp_without_a_solution_has_nothing_before_repair(three_bus, monkeypatch):
    monkeypatch.setattr("carbonplan.routes.methods.solve_convex", lambda *_: Solution("stopped"))
    table = cp.compare(three_bus, [1], workers=1, time_limit=30)
    row = table.set_index("method").loc["binary"]
    assert row[["objective_before_repair", "max_cap_excess_before_repair"]].isna().all()
    assert (row["stopped"], row["status"]) == ("time limit", "feasible")
    for stopped, advised in (("time limit", True), ("solved", False)):
        story = of_comparison(table.replace({"stopped": {"time limit": stopped}}), Section("asked"))
        assert ("Time ran out for binary" in " ".join(story.sections[-1].text)) == advised
