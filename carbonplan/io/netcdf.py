"""PyPSA's netCDF files, with whatever columns a user has added."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pypsa
import xarray as xr

from carbonplan.graph.record import note_storage
from carbonplan.pypsa_support import private_copy, quiet_pypsa

# Characters that netCDF allows in no name, and titles that PyPSA would read back as an index, a series or a curve.
_UNFIT = re.compile(r"[/\x00-\x1f\x7f]|\s$|^(?=i$|t_|pw_)")
_MOST_CHARACTERS = 50

# The key in `meta` under which a file keeps the titles that it could not use.
_TITLES = "carbonplan_titles"


def read_netcdf(path: Path) -> pypsa.Network:
    network = pypsa.Network()
    network.import_from_netcdf(path.resolve())
    for component, titles in network.meta.pop(_TITLES, {}).items():
        _retitle(network, component, titles)
    with xr.open_dataset(path) as stored:  # PyPSA reads a missing factor as 0, which would mean clean
        if "carriers_co2_emissions" in stored:
            missing = stored["carriers_co2_emissions"].isnull().to_series()
            network.components["Carrier"].static.loc[missing.index[missing], "co2_emissions"] = np.nan
    return network


def write_netcdf(n: pypsa.Network, path: Path, storage: str) -> None:
    """Write a network with a note of the storage model under which its intensities were traced."""
    copy = private_copy(n)
    note_storage(copy, storage)
    for component in copy.components:  # netCDF cannot hold text or truth with gaps, which a partly set attribute has
        for name, column in component.static.select_dtypes(["object", "string"]).items():
            kinds = {*column.dropna().map(type)}
            if name in component.defaults.index or (len(kinds) == 1 and column.notna().all()):
                continue
            if kinds <= {bool, int, float, np.bool_, np.int64, np.float64}:
                component.static[name] = column.astype(float)
            elif str in kinds:
                component.static[name] = column.fillna("").astype(str).astype(object)
        if titles := _fit_titles([*component.static, *component.dynamic]):
            _retitle(copy, component.name, titles)
            copy.meta.setdefault(_TITLES, {})[component.name] = {fit: title for title, fit in titles.items()}
    with quiet_pypsa():
        copy.export_to_netcdf(path)
        if copy.is_solved:  # PyPSA 0.30 knows the objective only by its former name, which later ones read too
            xr.Dataset(attrs={"network_objective": copy.objective}).to_netcdf(path, mode="a")


def _fit_titles(titles: list[str]) -> dict[str, str]:
    """A new title for each that the file cannot hold."""
    changed: dict[str, str] = {}
    for title in dict.fromkeys(titles):
        if (fit := _UNFIT.sub("_", title[:_MOST_CHARACTERS]) or "_") != title:
            while fit in titles or fit in changed.values():
                fit += "_"
            changed[title] = fit
    return changed


def _retitle(network: pypsa.Network, component: str, titles: dict[str, str]) -> None:
    assets = network.components[component]
    assets.static = assets.static.rename(columns=titles)
    for old in titles.keys() & assets.dynamic.keys():
        assets.dynamic[titles[old]] = assets.dynamic.pop(old)
