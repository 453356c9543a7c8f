"""`read`: a network from a built-in case or a file."""

from __future__ import annotations

import logging
import os
from pathlib import Path

import pypsa

from carbonplan.errors import InputError, listing, unknown
from carbonplan.io.csv_folder import read_csv_folder
from carbonplan.io.matpower import read_matpower
from carbonplan.io.netcdf import read_netcdf
from carbonplan.io.ownership import OUTPUT_FILES
from carbonplan.io.pypsa_workbook import read_pypsa_workbook
from carbonplan.io.text import check_file
from carbonplan.pypsa_support import quiet_pypsa

logger = logging.getLogger(__name__)

MAX_NETCDF_BYTES = 2**35

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the cases inside the package; a checkout has them beside it.
_CASES = _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"


def built_in_cases() -> list[str]:
    return sorted(folder.name for folder in _CASES.iterdir() if folder.is_dir())


def read(case: str | os.PathLike[str]) -> pypsa.Network:
    """Open a network.

    Parameters
    ----------
    case
        A PyPSA netCDF file, workbook or CSV folder, a MATPOWER ``.m`` or ``.mat`` file, an output folder of the
        command line, or a built-in case: ``"three_bus"``, ``"ieee39"``, ``"ieee39_plan"`` or ``"island_year"``.
    """
    return open_network(locate(case))


def locate(case: str | os.PathLike[str], solved: bool = False) -> Path:
    """The file or folder that `case` means. One that could be inputs or results is the results if `solved`."""
    path = Path(case).expanduser()
    plan, has_tables = path / "network.nc", (path / "buses.csv").exists()
    # A folder of results named after a built-in case does not hide it; "./ieee39" means the folder.
    if case in built_in_cases() and not has_tables and not (solved and plan.is_file()):
        return _CASES / path
    if plan.is_file():
        if has_tables and not solved:
            logger.warning("%s holds CSV tables, which are read, and also network.nc, which is not", path)
            return path
        inputs = [file for file in path.glob("*.csv") if has_tables and file.name not in OUTPUT_FILES]
        if newer := [file.name for file in inputs if file.stat().st_mtime > plan.stat().st_mtime]:
            raise InputError(f"{path}: {listing(newer)} is newer than the plan. Solve again, or name {plan} itself")
        if any(file.stat().st_mtime > plan.stat().st_mtime for file in path.glob("checkpoint-*.npz")):
            logger.warning("%s holds a newer plan from a run that did not end. Run that command again to get it", path)
        return plan
    if not path.exists():
        cases = built_in_cases()
        raise InputError(
            f"no file or folder of this name, and {unknown('case', str(case), cases)}; built in: {', '.join(cases)}"
        )
    return path


def open_network(path: Path) -> pypsa.Network:
    try:
        with quiet_pypsa():
            network = _open(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, IndexError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read as a network: {str(error).splitlines()[0] if str(error) else repr(error)}"
        ) from error
    if network.components["Bus"].static.empty:
        raise InputError(f"{path}: has no buses, so it is not a PyPSA network")
    return network


def _open(path: Path) -> pypsa.Network:
    if path.is_dir():
        return read_csv_folder(path)
    if path.suffix.casefold() in (".m", ".mat"):
        return read_matpower(path)
    if path.suffix.casefold() in (".xlsx", ".xlsm"):
        return read_pypsa_workbook(path)
    if path.suffix.casefold() not in (".nc", ".nc4", ".netcdf"):
        raise InputError(
            f"{path}: expected PyPSA's .nc file, .xlsx workbook or CSV folder, or MATPOWER's .m or .mat file"
        )
    check_file(path, MAX_NETCDF_BYTES)
    return read_netcdf(path)
