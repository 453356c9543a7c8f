"""The cuts from single steps lie under every plan, and above what the pooled relaxation gives."""

import numpy as np
import pytest
from horizons import decomposed, zones

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.decomposition import stepwise
from carbonplan.search.local import local_search
from carbonplan.search.monolithic import MonolithicLp
from carbonplan.search.points import Evaluator
from carbonplan.search.strategy import Context, Start
from carbonplan.solvers.cutting_planes import Cut
from carbonplan.solvers.highs import HighsSession


@pytest.mark.parametrize("tie", ["storage", "capacities", "co2 limit", "budget"])
@pytest.mark.slow
def test_at_any_slope_a_cut_from_one_plan_is_under_another(tie, in_windows):
    method, rng = in_windows(zones(tie)), np.random.default_rng(0)
    layout = method.layout
    first = MonolithicLp(Evaluator(layout.problem), Context(HighsSession)).first_plan(Clock())
    other = local_search(layout.problem, first.x, [Start(400)], 50.0, HighsSession, Clock())
    assert other.feasible
    linking = layout.linking_at(other.x, other.intensity)
    for window, (own, ties) in enumerate(zip(layout.places, layout.ties, strict=True)):
        for size in (0.0, 30.0):
            cut = Cut(window, ties.linking, rng.uniform(-size, size / 3, len(ties.linking)), 0.0, None)
            given = first.x[own.columns], np.zeros(len(own.upstream)), Context(HighsSession), Clock(), 1.0
            result = stepwise._lagrangian_cut(cut, *given, method.parts[window])
            assert -np.inf < result.value(linking) <= layout.costs(other.x)[window] + 1e-3


@pytest.mark.slow
def test_they_close_part_of_the_gap_of_a_meshed_grid_that_the_windows_leave(monkeypatch):
    def gap(steps):
        n = cp.read("ieee39")
        n.remove("StorageUnit", n.storage_units.index)
        n.buses["co2_intensity_max"] += 0.25
        with monkeypatch.context() as patched:
            if not steps:
                patched.setattr("carbonplan.routes.master.bound_by_steps", lambda *_: -np.inf)
            return decomposed(n, "master", bound_time=60).gap

    # The slopes are degenerate duals. By which of them simplex gives, 14 to 18 % of the gap closes.
    assert 0 < gap(steps=True) < 0.9 * gap(steps=False)
