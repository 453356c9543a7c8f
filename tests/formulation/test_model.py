"""`create_model`: the relaxation as a linopy model that people can read."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import assert_same_tables, one_bus, shared, tables_of
from random_networks import draw

import carbonplan as cp
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.labelled import Labelled
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.planning.preparation import working_copy
from carbonplan.pypsa_support import labels_in_matrices


def optimum(model):
    assert model.solve("highs", output_flag=False, mip_rel_gap=1e-7, progress=False) == ("ok", "optimal")
    return model.objective.value


@pytest.mark.slow
def test_the_big_m_rows_of_one_line_print_with_its_name(three_bus, tmp_path):
    before, model = tables_of(three_bus), cp.create_model(three_bus)
    assert_same_tables(before, tables_of(three_bus))
    row = str(model.constraints["Carbon-Line-forward_limit"].sel(name="mine-harbour"))
    assert "Carbon-Line-forward[now, mine-harbour]" in row
    assert "Carbon-Line-is_forward[now, mine-harbour]" in row
    assert model["Bus-co2_intensity"].upper.sel(name="city").item() == 0.55
    for suffix in ("lp", "mps"):
        model.to_file(tmp_path / f"model.{suffix}", progress=False)
        assert (tmp_path / f"model.{suffix}").stat().st_size


@pytest.mark.slow
def test_on_one_bus_it_is_exact_and_takes_a_row_of_ones_own():
    n = one_bus(cap=0.7)
    n.generators["constant_cost"] = 3.0
    assert optimum(cp.create_model(n, carbon_price=10)) == pytest.approx(3500 + 700 + 6)
    model = cp.create_model(n)
    model.add_constraints(model["Load-co2_rate"] <= 55, name="own")
    assert optimum(model) == pytest.approx(25 * 20 + 75 * 50 + 6)
    assert model["Bus-co2_intensity"].solution.item() == pytest.approx(0.55)


@pytest.mark.parametrize(("case", "segments"), [("ieee14_hour", 4), ("ieee39_hour", 1)])
@pytest.mark.slow
def test_its_optimum_is_the_bound_of_binary(case, segments):
    n = cp.read(shared(f"cases/{case}.nc"))
    own = optimum(cp.create_model(n, segments))
    assert cp.optimize(n, "binary", segments=segments).lower_bound == pytest.approx(own, rel=1e-4)


@pytest.mark.parametrize("seed", [3, 7, 19])
@pytest.mark.slow
def test_its_rows_are_those_that_the_methods_solve(seed):
    """As sets of rows, once constants are moved to the right and the columns that measure flows are left out."""
    n, _ = draw(seed)
    n.generators["marginal_cost_quadratic"], n.buses["co2_intensity_max"] = (
        0.0,
        np.where(n.buses["carrier"] == "AC", 0.6, np.nan),
    )
    n.buses["co2_intensity_penalty"] = np.where(n.buses.index.get_level_values(-1) == "0", 50.0, np.nan)
    n.loads["co2_budget"] = 1e4
    built = formulate(Dispatch(working_copy(n)), "water_tank", 5.0, traced=True)
    relaxer = Relaxer(built.problem)
    relaxation = relaxer.build(initial_box(built.problem), segments=2)
    labelled, inner = Labelled(built, relaxer, relaxation), relaxation.program
    outer, (columns, rows) = Program.from_linopy(labelled.model), labels_in_matrices(labelled.model)

    shown = labelled.label >= 0
    place = np.searchsorted(columns, labelled.label[shown])
    own = np.arange(inner.rows) >= built.problem.program.rows
    own &= abs(inner.matrix) @ np.isin(np.arange(inner.columns), relaxer.flow) == 0
    inner = inner.keeping_rows(own).keeping_columns(shown, inner.lower.clip(0, 1))
    added = [
        name for name in labelled.model.constraints if labelled.model.constraints[name].range[0] >= labelled.first_row
    ]
    wanted = np.isin(rows, [label for name in added[:-2] for label in range(*labelled.model.constraints[name].range)])
    assert added[-2:] == ["Carbon-Bus-cap", "Carbon-Load-rate"]

    def signatures(matrix, lower, upper):
        filled, weights = np.diff(matrix.indptr) > 0, np.random.default_rng(0).random(matrix.shape[1])
        table = np.column_stack([matrix @ weights, lower, upper])[filled]
        return np.sort(table, axis=0)

    theirs = signatures(sp.csr_array(outer.matrix[wanted][:, place]), outer.row_lower[wanted], outer.row_upper[wanted])
    np.testing.assert_allclose(theirs, signatures(inner.matrix, inner.row_lower, inner.row_upper), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(outer.cost[place], inner.cost)
    assert (outer.integer[place] == inner.integer).all()
    new = labelled.label[shown] > built.dispatch.column_labels.max()
    np.testing.assert_array_equal(
        [outer.lower[place][new], outer.upper[place][new]], [inner.lower[new], inner.upper[new]]
    )
