"""A plan's figures for each period and scenario."""

from __future__ import annotations

import numpy as np
import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.results.costs import by_carrier


def periods_of(dispatch: Dispatch, x: Array, flow: CarbonFlow, built: pd.DataFrame) -> pd.DataFrame:
    """A row for each period of each scenario, unweighted and undiscounted; none if the network has neither."""
    tables, program, step = dispatch.tables, dispatch.program, dispatch.column_step
    if tables.horizons.columns.empty:
        return pd.DataFrame()
    starts, hours, shed = tables.horizon_starts, tables.hours("generators"), flow.accounts.traced.graph.unserved
    spent = ((program.cost + program.curvature * x) * x)[step >= 0]
    active = np.zeros((len(starts), len(built)), bool)
    for component, own in built.groupby("component"):
        active[:, own.index] = tables.active(str(component))[starts][
            :, tables.names(str(component)).get_indexer(own["name"])
        ]
    figures = {
        "weight": (tables.probability * tables.years)[starts],
        "investment": active @ built["cost"].to_numpy(float),
        "operation": ratio(
            sum_at(tables.horizon[step[step >= 0]], spent, len(starts)), tables.discount[starts], np.nan
        ),
        "emissions": np.add.reduceat(hours * flow.accounts.rates["generation"].to_numpy(), starts),
        "unserved": 0.0 if shed is None else np.add.reduceat(hours * shed.sum(axis=1), starts).round(6),
    }
    standing = pd.DataFrame([by_carrier(built.assign(added=built["added"] * own)) for own in active])
    return tables.horizons.assign(**figures).join(standing)
