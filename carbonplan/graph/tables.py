"""A network's attributes as plain arrays, whatever its scenarios and periods."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from carbonplan.arrays import Array
from carbonplan.errors import InputError, unknown
from carbonplan.graph.attributes import ATTRIBUTES, FLAG, INTENSITY, SHARE
from carbonplan.pypsa_support import optimised_by_period
from carbonplan.units import parse_intensity, parse_share, split_unit

if TYPE_CHECKING:
    from pypsa import Network

Fact = TypeVar("Fact")

# Bus-snapshots. About twenty years of 585 buses, hour by hour.
MAX_NODES = 100_000_000


class Tables:
    """Read-only view of a network in which every attribute is an array over (step, asset).

    A *step* is one snapshot of one scenario. Steps run through the first scenario's snapshots, then the next's.
    Given `snapshots`, it sees only those. Its `overrides` stand in for attributes, and leave the network alone.
    """

    def __init__(self, network: Network, snapshots: pd.Index | None = None) -> None:
        self.network = network
        self.snapshots: pd.Index = network.snapshots if snapshots is None else snapshots
        self.scenarios: pd.Index | None = network.scenarios if network.has_scenarios else None
        self.repeats = 1 if self.scenarios is None else len(self.scenarios)
        self.steps = self.repeats * len(self.snapshots)
        self.buses = self.names("Bus")
        self.overrides: dict[tuple[str, str], Array] = {}
        self._in_order: dict[str, pd.Index] = {}  # static tables already seen to run scenario by scenario
        if self.steps * len(self.buses) > MAX_NODES:
            raise InputError(f"{len(self.buses):,} buses x {self.steps:,} snapshots is over the limit of {MAX_NODES:,}")

    def names(self, component: str) -> pd.Index:
        """The assets of a component, each once."""
        index = self.network.components[component].static.index
        return index if self.scenarios is None else index.unique("name")

    def static(self, component: str, attribute: str, default: Any = "") -> Array:
        """An attribute that is the same in every scenario, such as a bus or a carrier."""
        column = self._static_frame(component).get(attribute)
        size = len(self.names(component))
        if column is None:
            return np.full(size, default, dtype=object)
        given = column.to_numpy(object)[:size]
        return np.where(pd.isna(given), np.array(default, dtype=object), given)

    def values(self, component: str, attribute: str, default: float = np.nan) -> Array:
        """A numeric input: its series where one is given, else its static value, else `default`."""
        if (component, attribute) in self.overrides:
            return self.overrides[component, attribute]
        frame = self._static_frame(component)
        static = np.full(len(frame), default)
        if attribute in frame:
            given = frame[attribute].to_numpy()
            if given.dtype.kind not in "fiub":
                given = _numbers(frame[attribute].to_frame().T, component, attribute)[0]
            static = np.where(np.isnan(given), default, given)
        table = self._over_steps(static)
        series = self.series(component, attribute)
        return table if series is None else np.where(np.isnan(series), table, series)

    def series(self, component: str, attribute: str) -> Array | None:
        """A time series, NaN for the assets that it leaves out; None if it has no asset at all."""
        frame = self.network.components[component].dynamic.get(attribute)
        if frame is None or frame.empty:
            return None
        names = self.names(component)
        where = f"the {attribute} series of {component}"
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{where} must be a DataFrame with a column for each {component.lower()}")
        if len(strangers := frame.columns.get_level_values(-1).difference(names)):
            raise InputError(f"{where}: {unknown(component.lower(), strangers[0], names)}")
        if frame.columns.has_duplicates:
            raise InputError(f"{where} has two columns for {frame.columns[frame.columns.duplicated()][0]!r}")
        if not frame.index.equals(self.snapshots):
            whole = self.network.snapshots
            if not frame.index.equals(whole) and len(strays := [label for label in frame.index if label not in whole]):
                raise InputError(f"{where}: {strays[0]} is not one of the network's snapshots")
            frame = frame.reindex(self.snapshots)
        if frame.columns.nlevels == 1:
            table = _numbers(frame.reindex(columns=names), component, attribute)
            return table if self.repeats == 1 else np.tile(table, (self.repeats, 1))
        table = _numbers(frame.reindex(columns=self.columns(names)), component, attribute)
        return table.reshape(len(self.snapshots), self.repeats, -1).swapaxes(0, 1).reshape(self.steps, -1)

    def with_units(self, component: str, attribute: str) -> set[tuple[str, str]]:
        """Each asset's name with each of its values, static or in a series, that is text: a number and a unit."""
        assets = self.network.components[component]
        frames = [assets.static.filter([attribute]).T, assets.dynamic.get(attribute, pd.DataFrame())]
        return {
            (label[-1] if isinstance(label, tuple) else label, cell)
            for frame in frames
            for label, column in frame.select_dtypes(exclude=["number", "bool"]).items()
            for cell in column.unique()
            if isinstance(cell, str) and split_unit(cell)[1]
        }

    def of_carrier(self, component: str, attribute: str, default: float = 0.0) -> Array:
        """A Carrier attribute for each asset of `component`; `default` where it, or the carrier, is not defined."""
        position = self.names("Carrier").get_indexer(self.static(component, "carrier"))
        by_scenario = self.values("Carrier", attribute, default)[:: len(self.snapshots)]
        return self._over_steps(np.pad(by_scenario, ((0, 0), (0, 1)), constant_values=default)[:, position].ravel())

    def bus_of(self, component: str, attribute: str = "bus", optional: bool = False) -> Array:
        """Position of each asset's bus; -1 where an `optional` port is unused."""
        given = self.static(component, attribute)
        position = self.buses.get_indexer(pd.Index(given, dtype=self.buses.dtype))
        missing = (position < 0) & ~(optional & (given == ""))
        if missing.any():
            asset = missing.argmax()
            raise InputError(
                f"{component} {self.names(component)[asset]!r}, {attribute}: {unknown('bus', given[asset], self.buses)}"
            )
        return position

    def active(self, component: str) -> Array:
        """Where an asset is switched on and within its lifetime."""
        active = self.values(component, "active", 1.0) != 0
        if self.by_period and "build_year" in self._static_frame(component):
            year = np.tile(self.snapshots.get_level_values(0), self.repeats)[:, None]
            built = self.values(component, "build_year", 0.0)
            active = active & (built <= year) & (year < built + self.values(component, "lifetime", np.inf))
        return active

    @property
    def by_period(self) -> bool:
        """Whether the network is, or was, optimised over investment periods."""
        return optimised_by_period(self.network)

    @cached_property
    def scenario(self) -> Array:
        """Position of each step's scenario."""
        return np.repeat(np.arange(self.repeats), len(self.snapshots))

    @cached_property
    def horizon(self) -> Array:
        """A number for each step, shared by the steps of one period in one scenario."""
        if not self.network.has_periods:
            return self.scenario
        period, periods = pd.factorize(self.snapshots.get_level_values(0))
        return self.scenario * len(periods) + np.tile(period, self.repeats)

    @property
    def horizon_starts(self) -> Array:
        """The first step of each horizon."""
        return np.unique(self.horizon, return_index=True)[1]

    @property
    def horizons(self) -> pd.DataFrame:
        """The `scenario` and the `period` of each horizon, as far as the network has those."""
        first = self.index[self.horizon_starts]
        kinds = ["scenario"] * (self.scenarios is not None) + ["period"] * self.network.has_periods
        return pd.DataFrame({kind: first.get_level_values(at) for at, kind in enumerate(kinds)}, range(len(first)))

    @cached_property
    def positions(self) -> Array:
        """Each step's place among the steps of the whole network."""
        whole = self.network.snapshots
        return self.scenario * len(whole) + np.tile(whole.get_indexer(self.snapshots), self.repeats)

    @property
    def resumes(self) -> Array:
        """The steps before which a snapshot is left out."""
        return np.diff(self.positions, prepend=-1) > 1

    def widened(self, table: Array) -> Array:
        """An array over these steps as one over those of the whole network, with NaN at the others."""
        if len(self.snapshots) == len(self.network.snapshots):
            return table
        whole = np.full((self.repeats * len(self.network.snapshots), *table.shape[1:]), np.nan)
        whole[self.positions] = table
        return whole

    def hours(self, kind: str) -> Array:
        """Each step's snapshot weighting: ``objective``, ``generators`` or ``stores``."""
        return np.tile(self.network.snapshot_weightings[kind].reindex(self.snapshots).to_numpy(float), self.repeats)

    @cached_property
    def probability(self) -> Array:
        """Weight of each step's scenario."""
        if self.scenarios is None:
            return np.ones(self.steps)
        return self.network.scenario_weightings["weight"].to_numpy(float)[self.scenario]

    @cached_property
    def discount(self) -> Array:
        """What a unit of money spent in each step's period and scenario adds to the objective."""
        if not self.by_period:
            return self.probability
        by_period = self.network.investment_period_weightings["objective"]
        return self.probability * np.tile(by_period[self.snapshots.get_level_values(0)].to_numpy(), self.repeats)

    @cached_property
    def years(self) -> Array:
        """How many years each step's period stands for."""
        if not self.by_period:
            return np.ones(self.steps)
        by_period = self.network.investment_period_weightings["years"]
        return np.tile(by_period[self.snapshots.get_level_values(0)].to_numpy(float), self.repeats)

    @property
    def cost_weight(self) -> Array:
        """What a cost per hour in each step adds to the objective."""
        return self.discount * self.hours("objective")

    @property
    def energy_weight(self) -> Array:
        """Hours that each step adds to a total of MWh or tonnes: in all its period's years, and in expectation."""
        return self.probability * self.years * self.hours("generators")

    @cached_property
    def index(self) -> pd.Index:
        """A label for each step: the snapshot, after the scenario where there is one."""
        if self.scenarios is None:
            return self.snapshots
        parts = dict.fromkeys(self.scenarios, pd.Series(0, self.snapshots))
        return pd.concat(parts, names=["scenario"]).index

    def label(self, step: int) -> str:
        """A step in words."""
        label = self.index[step]
        return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)

    def frame(self, table: Array, names: pd.Index) -> pd.DataFrame:
        """An array over (step, asset), laid out as PyPSA keeps a time series."""
        wide = table.reshape(self.repeats, len(self.snapshots), -1).swapaxes(0, 1).reshape(len(self.snapshots), -1)
        return pd.DataFrame(wide, self.snapshots, self.columns(names))

    def labelled(self, table: Array, dimension: str, names: pd.Index) -> xr.DataArray:
        """An array over (step, asset) with dimensions ([scenario,] snapshot, `dimension`)."""
        snapshots: Any = self.snapshots
        if isinstance(snapshots, pd.MultiIndex):
            coords = xr.Coordinates.from_pandas_multiindex(snapshots, "snapshot")
        else:
            coords = xr.Coordinates({"snapshot": snapshots.rename("snapshot")})
        cube = table.reshape(self.repeats, len(snapshots), -1)
        array = xr.DataArray(cube, coords, ("scenario", "snapshot", dimension))
        array = array.assign_coords({dimension: names.to_numpy(object)})
        return array[0] if self.scenarios is None else array.assign_coords(scenario=self.scenarios.to_numpy(object))

    def columns(self, names: pd.Index) -> pd.Index:
        """The assets `names` in every scenario, as PyPSA labels them."""
        if self.scenarios is None:
            return names
        return pd.MultiIndex.from_product([self.scenarios, names], names=["scenario", "name"])

    def _static_frame(self, component: str) -> pd.DataFrame:
        frame = self.network.components[component].static
        if self.scenarios is None or self._in_order.get(component) is frame.index:
            return frame
        if frame.index.equals(order := self.columns(self.names(component))):
            self._in_order[component] = frame.index
        return frame.reindex(order)

    def _over_steps(self, static: Array) -> Array:
        if self.repeats == 1:
            return np.broadcast_to(static, (self.steps, len(static)))
        return static.reshape(self.repeats, len(static) // self.repeats)[self.scenario]


def remembered(function: Callable[[Tables], Fact]) -> Callable[[Tables], Fact]:
    """Have `function` work out its answer once for each view. That is for the network's wiring, which stays."""
    answers: WeakKeyDictionary[Tables, Fact] = WeakKeyDictionary()

    @wraps(function)
    def answer(tables: Tables) -> Fact:
        if tables not in answers:
            answers[tables] = function(tables)
        return answers[tables]

    return answer


def _numbers(frame: pd.DataFrame, component: str, attribute: str) -> Array:
    """A table with a column for each asset as floats, or an error that names the first cell that is no number."""
    try:
        return frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        cells = frame.astype(object).replace("", np.nan)
    cells = cells.map(partial(_from_text, ATTRIBUTES.get(component, {}).get(attribute)))
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    for row, column in np.argwhere((numbers.isna() & cells.notna()).to_numpy()):
        when = "" if frame.index[row] == attribute else f" at {frame.index[row]}"
        raise InputError(
            f"{component} {frame.columns[column]!r}: {attribute}{when} is {cells.iat[row, column]!r}, not a number"
        )
    return numbers.to_numpy(float)


def _from_text(unit: str | None, cell: Any) -> Any:
    """A flag that a file holds as text, or a number with its own unit. Anything else stays as it is."""
    if unit == FLAG:
        return {"true": 1.0, "false": 0.0}.get(str(cell).casefold(), cell)
    if isinstance(cell, str) and split_unit(cell)[1] and unit in (INTENSITY, SHARE):
        with suppress(InputError):
            return parse_share(cell) if unit == SHARE else parse_intensity(cell, hydrogen=True)
    return cell
