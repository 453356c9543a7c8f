"""`trace`, and the carbon flow that it returns."""

from __future__ import annotations

import logging
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from carbonplan.accounting import ledger
from carbonplan.accounting.accounts import Accounts
from carbonplan.accounting.compliance import consumption
from carbonplan.accounting.mix import supply_mix
from carbonplan.accounting.tracing import Traced, trace_graph
from carbonplan.arrays import Array, ratio, totals
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError
from carbonplan.graph import carriers
from carbonplan.graph.checks import check_network
from carbonplan.graph.clean import unclean_graph
from carbonplan.graph.coverage import solved_part
from carbonplan.graph.mixing import Kind
from carbonplan.graph.record import noted_storage, storage_of
from carbonplan.graph.solved import solved_graph
from carbonplan.graph.storage import LEVEL
from carbonplan.graph.tables import Tables
from carbonplan.graph.zones import zones_by
from carbonplan.pypsa_support import private_copy
from carbonplan.tolerances import IDLE_MW

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


def trace(n: Network, storage: StorageModel | None = None) -> CarbonFlow:
    """Follow carbon from the generators of a solved network to whoever uses the power.

    Parameters
    ----------
    n
        A network solved by `carbonplan.optimize`, or by PyPSA's `optimize`, `lpf` or `pf`. It is not changed.
        Snapshots without results are NaN in every series, and are left out of every total.
        Whatever depends on a source without a known emission factor is NaN too.
    storage
        ``"water_tank"``: storage gives back the carbon that it took in. ``"load_generator"``: it
        is a load when charging and carbon-free when discharging. The default is the model that the
        plan was solved with, and else the first.

    Raises
    ------
    InputError
        If the network is not solved, or its flows do not balance.

    Examples
    --------
    >>> n = cp.read("three_bus")
    >>> result = cp.optimize(n)
    >>> cp.trace(n).intensity.sel(bus="city").round(3).item()
    0.55
    """
    tables = Tables(private_copy(n))
    check_network(tables, stored=tables.series("Bus", "co2_intensity") is not None or noted_storage(n) is not None)
    flow = CarbonFlow(Accounts(trace_graph(solved_graph(solved_part(tables), storage or storage_of(n))), tables))
    if flow.unknown_sources:
        logger.warning(flow.accounts.unknowns.in_words())
    return flow


class CarbonFlow:
    """Where the carbon of a solved network goes. Made by `trace`; later changes to the network do not reach it."""

    def __init__(self, accounts: Accounts) -> None:
        self.accounts = accounts  # internal

    @property
    def unknown_sources(self) -> list[str]:
        """What supplies power without a known emission factor. Every figure that depends on any of it is NaN."""
        return list(self.accounts.unknowns.sources)

    @cached_property
    def intensity(self) -> xr.DataArray:
        """t/MWh over ([scenario,] snapshot, bus); NaN where no power arrives."""
        return self.accounts.labelled(self.accounts.intensity, "bus", self.accounts.tables.buses).rename(
            "co2_intensity"
        )

    @cached_property
    def grid_average(self) -> pd.Series:
        """t/MWh of all electricity produced in each snapshot: what every bus would get without tracing."""
        average = self.accounts.unknowns.masked(ledger.grid_average)
        return pd.Series(self.accounts.widened(average), self.accounts.whole.index, name="grid_average")

    @cached_property
    def rates(self) -> pd.DataFrame:
        """t/h in each snapshot: `generation`, which equals `loads` + `losses` + `storage`."""
        return pd.DataFrame(
            self.accounts.widened(self.accounts.rates.to_numpy()),
            self.accounts.whole.index,
            self.accounts.rates.columns,
        )

    @property
    def emissions(self) -> pd.Series:
        """Tonnes over the horizon in each of the four accounts."""
        return pd.Series(
            self.accounts.tables.energy_weight @ self.accounts.rates.to_numpy(),
            self.accounts.rates.columns,
            name="tonnes",
        )

    @property
    def unserved(self) -> float:
        """MWh of the loads that are shed over the horizon."""
        shed = self.accounts.traced.graph.unserved
        return 0.0 if shed is None else round(float(self.accounts.tables.energy_weight @ shed.sum(axis=1)), 6)

    @property
    def breaches(self) -> pd.DataFrame:
        """A row for each limit that is broken, hard ones and the worst first. One that is unknown has a row of NaN."""
        return self.accounts.breaches()

    @cached_property
    def tanks(self) -> xr.Dataset:
        """`energy` (MWh), `carbon` (t) and `intensity` (t/MWh) of each water tank at the end of each snapshot."""
        tables, visible = self.accounts.tables, self.accounts.unknowns.masked(Traced.visible)
        names: list[str] = []
        energy, intensity = [np.zeros((tables.steps, 0))], [np.zeros((tables.steps, 0))]
        for block in self.accounts.traced.graph.nodes:
            if block.kind == Kind.TANK:
                component, own = block.assets.component, block.assets.names
                names += [name if name not in names else f"{name} ({component})" for name in own]
                level = tables.series(component, LEVEL[component])
                shape = (tables.steps, len(own))
                energy.append(np.zeros(shape) if level is None else level[:, tables.names(component).get_indexer(own)])
                intensity.append(visible[self.accounts.traced.graph.nodes_of(block)])
        held, mixed = np.nan_to_num(np.hstack(energy)), np.hstack(intensity)
        fields = {"energy": held, "carbon": np.where(held > IDLE_MW, held * mixed, 0.0), "intensity": mixed}
        return xr.Dataset(
            {key: self.accounts.labelled(table, "tank", pd.Index(names)) for key, table in fields.items()}
        )

    def ledger(self, by: str | None = None, marginal: xr.DataArray | None = None, split: bool = False) -> pd.DataFrame:
        """Tonnes emitted (Scope 1) and billed (Scope 2) over the horizon.

        Parameters
        ----------
        by
            None gives a row for each generator, load, branch and storage unit. A column of the
            buses, such as ``"country"``, or ``"bus"`` itself, gives a row for each of its values,
            in which generation + imported = loads + losses + storage + exported.
        marginal
            What `carbonplan.marginal_emissions` gives for the same network. Adds the loads' tonnes at those rates.
        split
            Gives each asset a row for each `period` and `scenario`. Its `unweighted_tonnes` are those of one year of
            that period in that scenario, and its `tonnes` those times the `weight` of its years and its probability.
        """
        if marginal is not None and np.shape(marginal) != self.intensity.shape:
            raise InputError("marginal must be what marginal_emissions gives for the network that was traced")
        rates = None if marginal is None else self.accounts.narrowed(marginal)
        if by is None:
            apart = list(self.accounts.tables.horizons) * split
            rows, keys = (
                ledger.by_horizon if apart else ledger.by_asset,
                ["account", "component", "name", "bus", *apart],
            )
            return self.accounts.unknowns.masked_table(lambda traced: rows(traced, rates), keys)
        if split:
            raise InputError("the ledger is split by period and scenario for assets only, so leave out by")
        zones = zones_by(self.accounts.tables, by, "cannot group the ledger")
        return self.accounts.unknowns.masked_table(lambda traced: ledger.by_zone(traced, zones, rates)).rename_axis(by)

    def intensity_by(self, by: str) -> xr.DataArray:
        """Each zone's consumption-based factor in t/MWh, over ([scenario,] snapshot, `by`); NaN where nothing is used.

        That is the mean intensity of its electric loads, imports included. A zone that has none counts its others.

        Parameters
        ----------
        by
            A column of the buses, such as ``"country"``.
        """
        tables, bus = self.accounts.tables, self.accounts.tables.bus_of("Load")
        zone, zones = pd.factorize(zones_by(tables, by, "cannot group the intensities"), sort=True)
        zone, electric = zone[bus], carriers.commodities(tables)[bus] == "electricity"
        counted = np.where(electric | ~np.isin(zone, zone[electric]), zone, -1)

        def factors(traced: Traced) -> Array:
            power, carbon = (totals(each, counted, len(zones)) for each in consumption(traced))
            return np.where(power > IDLE_MW, ratio(carbon, power), np.nan)

        return self.accounts.labelled(self.accounts.unknowns.masked(factors), by, pd.Index(zones)).rename(
            "co2_intensity"
        )

    def mix(
        self,
        by: Literal["carrier", "generator"] = "carrier",
        of: Literal["bus", "load"] = "bus",
        snapshots: Any = None,
    ) -> pd.DataFrame:
        """MWh that each bus or load (rows) receives from each carrier or generator (columns), through storage.

        `snapshots` limits the sum to those that it selects, as ``.loc`` would.
        """
        for argument, choices in ((by, ("carrier", "generator")), (of, ("bus", "load"))):
            if argument not in choices:
                raise InputError(f"mix takes {choices[0]!r} or {choices[1]!r}, not {argument!r}")
        chosen = pd.Series(snapshots is None, self.accounts.whole.snapshots)
        if snapshots is not None:
            try:
                chosen.loc[snapshots]
            except KeyError:
                raise InputError(f"mix: {snapshots!r} is not among the network's snapshots") from None
            chosen.loc[snapshots] = True
        weight = (
            self.accounts.tables.energy_weight
            * self.accounts.narrowed(np.tile(chosen, self.accounts.tables.repeats))[:, 0]
        )
        return supply_mix(self.accounts.traced.graph, by, of, weight)

    def clean_share(self, threshold: float = 0.0) -> xr.DataArray:
        """Each load's share of energy from sources at or under `threshold` t/MWh, over ([scenario,] snapshot, load).

        It is followed through storage and conversion, and is NaN where the load's bus gets no power. A carrier's
        `clean` attribute goes before the threshold.
        """
        if not isinstance(threshold, Real) or np.isnan(float(threshold)):
            raise InputError(f"threshold must be a number of t/MWh, not {threshold!r}")
        tables, graph = self.accounts.tables, self.accounts.traced.graph
        unclean = self.accounts.unknowns.masked(
            lambda traced: trace_graph(unclean_graph(traced.graph, threshold, traced.intensity)).visible()
        )
        share = graph.by_bus(1 - unclean).clip(0, 1)
        return self.accounts.labelled(share[:, tables.bus_of("Load")], "load", tables.names("Load")).rename(
            "clean_share"
        )

    def __repr__(self) -> str:
        totals = ", ".join(f"{account} {tonnes:,.1f} t" for account, tonnes in self.emissions.items())
        totals += f"; {self.unserved:,.1f} MWh shed" if self.unserved else ""
        return f"CarbonFlow({len(self.accounts.tables.buses)} buses, {self.accounts.tables.steps} snapshots: {totals})"

    def _repr_html_(self) -> str:
        shed = f"<p>{self.unserved:,.1f} MWh of load are shed.</p>" if self.unserved else ""
        return self.emissions.to_frame().to_html(float_format="{:,.1f}".format) + shed
