"""A few days that stand for a long horizon. What they suggest is only ever a start."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from carbonplan.arrays import Array
from carbonplan.decomposition.horizon import is_affordable
from carbonplan.formulation.build import Formulation
from carbonplan.graph.tables import Tables
from carbonplan.planning.run import Run
from carbonplan.planning.searching import begin, search
from carbonplan.pypsa_support import private_copy
from carbonplan.search.search import WHOLE_NODES

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

# Nodes in the sample of a horizon too large for whole LPs. Integers are chosen on a smaller one still.
_SAMPLE_NODES = 30_000

_SERIES = (("Load", "p_set"), ("Generator", "p_max_pu"), ("Generator", "marginal_cost"), ("Bus", "co2_intensity_max"))

# A sample has at least this many runs of snapshots, even if they must then be shorter than a day.
_FEWEST_RUNS = 6


def sampled(whole: Formulation, start: Callable[[Network], Run]) -> Array | None:
    """Solve a thinned copy, and give its values for the whole problem's shared columns; NaN for the others."""
    problem = whole.problem
    nodes = WHOLE_NODES if is_affordable(problem) else _SAMPLE_NODES
    if nodes >= problem.nodes:
        return None
    network = private_copy(whole.dispatch.tables.network)
    network.set_snapshots(whole.dispatch.tables.snapshots)
    _thin(network, 0.9 * nodes / problem.nodes)
    try:
        run = start(network)
        if len(run.problem.steps) < len(problem.steps) and begin(run):
            search(run, run.clock, thorough=not run.long)
    except Exception:  # a user's function may count on the whole horizon, and the search can do without a sample
        logger.debug("The sample of the horizon could not be solved", exc_info=True)
        return None
    run.stop_helper()
    if run.closest is None:
        return None
    values = whole.dispatch.from_names(
        run.formulation.dispatch.by_name(run.closest.x), np.full(len(problem.shared), np.nan)
    )
    return np.where(problem.shared, values, np.nan)


def _thin(network: Network, share: float) -> None:
    """Keep about a `share` of each period's days, each weighted by the number of days that it resembles."""
    tables = Tables(network)
    count = len(tables.snapshots)
    profiles, demand = _profiles(tables), tables.values("Load", "p_set", 0.0).sum(axis=1)[:count]
    day = max(round(24 / max(float(np.median(tables.hours("stores"))), 1e-3)), 1)
    weight = np.zeros(count)
    for period in np.unique(tables.horizon[:count]):
        own = np.flatnonzero(tables.horizon[:count] == period)
        wanted = int(np.clip(share * len(own), 1, len(own)))
        length = min(day, max(wanted // _FEWEST_RUNS, 1))
        runs = own[: len(own) // length * length].reshape(-1, length)
        stands_for = _medoids(
            profiles[runs].reshape(len(runs), -1), wanted // length, demand[runs].max(axis=1).argmax()
        )
        weight[runs] = stands_for[:, None] * len(own) / runs.size
    weightings = network.snapshot_weightings[weight > 0].astype(float)
    weightings[["objective", "generators"]] *= weight[weight > 0, None]
    network.set_snapshots(tables.snapshots[weight > 0])
    network.snapshot_weightings = weightings


def _profiles(tables: Tables) -> Array:
    """Over (snapshot, feature): each series between 0 and 1, with every kind of series counting alike."""
    count, blocks = len(tables.snapshots), [np.zeros((len(tables.snapshots), 1))]
    for component, attribute in _SERIES:
        if (series := tables.series(component, attribute)) is not None:
            series = np.hstack(np.split(np.nan_to_num(series, posinf=0.0, neginf=0.0), tables.steps // count))
            spread = np.ptp(series, axis=0)
            blocks.append(series[:, spread > 0] / spread[spread > 0] / np.sqrt(max((spread > 0).sum(), 1)))
    return np.hstack(blocks)


def _medoids(points: Array, wanted: int, peak: int) -> Array:
    """For each point, how many it stands for: Ward's clusters by their most central member, and `peak` alone."""
    if wanted >= len(points):
        return np.ones(len(points))
    cluster = fcluster(linkage(points, "ward"), max(wanted - 1, 1), "maxclust")
    cluster[peak] = 0
    counts = np.zeros(len(points))
    for members in (np.flatnonzero(cluster == each) for each in np.unique(cluster)):
        counts[members[((points[members] - points[members].mean(axis=0)) ** 2).sum(axis=1).argmin()]] = len(members)
    return counts
