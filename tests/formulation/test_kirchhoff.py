"""Our rows for the voltage law, against PyPSA's own."""

import numpy as np
import pytest
from grids import empty

import carbonplan as cp


def meshed(seed):
    """Two islands with parallel branches that run both ways, a phase shifter and a branch that is off."""
    rng, n = np.random.default_rng(seed), empty("abcdefgh", hours=2)
    ends = ["ab", "ba", "ab", "bc", "cd", "da", "ac", "de", "fg", "gh", "hf", "bd", "ce"]
    for at, (bus0, bus1) in enumerate(ends):
        n.add("Line", f"line {at}", bus0=bus0, bus1=bus1, x=rng.uniform(0.5, 2), s_nom=rng.uniform(60, 90))
    n.lines.loc["line 11", "active"] = False
    n.add("Transformer", "shifter", bus0="e", bus1="b", x=0.1, s_nom=100, phase_shift=rng.uniform(-0.3, 0.3))
    for bus in n.buses.index:
        n.add("Load", bus, bus=bus, p_set=rng.uniform(20, 60, 2))
        n.add("Generator", bus, bus=bus, p_nom=300, marginal_cost=rng.uniform(10, 90), co2_factor=0.5)
    n.generators.loc["c", "control"] = "Slack"
    return n


@pytest.mark.parametrize(("seed", "method"), [(0, "bfs-refined"), (1, "paton")])
def test_flows_and_prices_are_pypsas(seed, method):
    own, theirs = meshed(seed), meshed(seed)
    theirs.optimize()
    assert cp.optimize(own, cycle_basis_method=method).objective == pytest.approx(theirs.objective)
    assert own.transformers_t.p0.to_numpy() == pytest.approx(theirs.transformers_t.p0.to_numpy(), abs=1e-5)
    assert own.buses_t.marginal_price.to_numpy() == pytest.approx(theirs.buses_t.marginal_price.to_numpy(), abs=1e-5)
    assert (
        own.model.constraints["Kirchhoff-Voltage-Law"].shape == theirs.model.constraints["Kirchhoff-Voltage-Law"].shape
    )
    slacks = theirs.buses.index[theirs.buses["control"] == "Slack"]
    assert list(slacks) == ["c", "f"]
    assert not own.buses_t.v_ang[slacks].any(axis=None)


def test_an_unknown_method_is_named():
    with pytest.raises(cp.InputError, match="cycle_basis_method must be"):
        cp.optimize(meshed(0), cycle_basis_method="shortest")
