"""The commands and their flags. A flag that is not given is left to the library's default."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from carbonplan import __version__
from carbonplan.errors import InputError
from carbonplan.routes.options import (
    COMPARE_TIME_LIMIT,
    GRID_MODELS,
    METHODS,
    POWER_FLOWS,
    SITE_BOUND_TIME,
    SOLVERS,
    STORAGE_MODELS,
    Options,
)
from carbonplan.units import parse_intensity, parse_share

_EXIT_CODES = "exit codes: 0 a verified plan, 2 bad input, 3 no plan (or, for verify-ac, a broken limit)"


def _parsed(parse: Callable[[str], Any], text: str) -> Any:
    try:
        return parse(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


_intensity, _share = partial(_parsed, parse_intensity), partial(_parsed, parse_share)


def _cap_of_a_site(text: str) -> float | str:
    """One per kg of hydrogen stays text, until the candidates are known."""
    _parsed(partial(parse_intensity, hydrogen=True), text)
    try:
        return parse_intensity(text)
    except InputError:
        return text


def _shares(text: str) -> list[float]:
    return [_share(part) for part in text.split(",")]


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="carbonplan",
        description="Carbon-aware optimal power flow and planning on PyPSA networks.",
        epilog=f"Try: carbonplan solve ieee39 -o results. {_EXIT_CODES.capitalize()}.",
    )
    top.add_argument("--version", action="version", version=f"carbonplan {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, solved: bool = False) -> Any:
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=_EXIT_CODES, allow_abbrev=False)
        source = "three_bus, ieee39, ieee39_plan, island_year, a .nc, .xlsx, .m or .mat file, or a CSV folder"
        sub.add_argument(
            "case",
            metavar="SOLVED" if solved else "CASE",
            help="a solved network or an output folder" if solved else source,
        )
        sub.add_argument("-o", "--output", type=Path, metavar="DIR", help="write the results and report.html here")
        sub.add_argument("-v", "--verbose", action="store_true", help="show what PyPSA and the solvers say")
        sub.add_argument("--storage", choices=STORAGE_MODELS, help="how storage carries carbon (default water_tank)")
        if name not in ("sweep", "site"):
            sub.add_argument("--cap", type=_intensity, help='cap at every bus with a load, such as "1.2 lb/kWh"')
        sub.add_argument("--caps", type=Path, metavar="FILE", help="table of bus, load or link, and cap or clean_share")
        sub.add_argument("--factors", type=Path, metavar="FILE", help="table of carrier or source, factor, unit")
        if not solved or name == "evaluate":
            _add_solver_flags(sub, name)
        return sub

    solve = command("solve", "find the cheapest plan that meets the carbon limits")
    solve.add_argument("--start", type=Path, metavar="FOLDER", help="search from this earlier plan")
    trace = command("trace", "follow carbon through a solved network", solved=True)
    trace.add_argument(
        "--by", metavar="COLUMN", help="also give tonnes and hourly factors by this bus column, as country"
    )
    trace.add_argument("--marginal", action="store_true", help="also find what one more MWh at each bus emits")
    check = command("verify-ac", "find the AC point closest to a plan, and check its carbon limits", solved=True)
    check.add_argument("--time-limit", type=float, metavar="S", help="seconds for the whole run")
    check.set_defaults(options=["storage", "time_limit"])
    compare = command("compare", "run every formulation and tabulate cost, bound and time")
    compare.add_argument("--segments", type=_whole_numbers, metavar="K,K", help="for binary (default 1,2,4)")
    compare.get_default("options").append("segments")
    sweep = command("sweep", "cost and emissions over a range of caps or clean shares")
    sweep.add_argument("--from", dest="first", type=_intensity, metavar="CAP", help="the first cap")
    sweep.add_argument("--to", dest="last", type=_intensity, metavar="CAP", help="the last cap")
    sweep.add_argument("--steps", type=int, default=10, metavar="N", help="number of caps (default 10)")
    sweep.add_argument(
        "--clean-share",
        type=_shares,
        nargs="*",
        metavar="X,X",
        help="targets in place of caps; alone, those from --from to --to",
    )
    site = command("site", "rank buses for a new load with a carbon limit")
    site.add_argument("--load", type=float, required=True, metavar="MW", help="the new load")
    site.add_argument("--cap", dest="site_cap", type=_cap_of_a_site, metavar="CAP", help="its cap")
    site.add_argument("--budget", type=float, metavar="T", help="its tonnes in all, beside the cap or in its place")
    site.add_argument("--clean-share", type=_share, metavar="X", help="its least share from clean sources, as 0.95")
    site.add_argument("--profile", type=Path, metavar="FILE", help="table of its share of --load in each snapshot")
    site.add_argument("--shift-max-pu", type=float, default=0.0, metavar="X", help="share that may move within the day")
    site.add_argument("--top", type=int, metavar="N", help="solve only the most promising candidates")
    site.add_argument("--buses", metavar="A,B", help="the candidates (default: every electric bus)")
    site.add_argument("--averaging", metavar="SPAN", help="the span of its cap: snapshot (default), day, month or year")
    campus = site.add_argument_group("a campus, with a bus of its own")
    campus.add_argument("--candidates", type=Path, metavar="FILE", help="table of plants and storage that it may build")
    campus.add_argument(
        "--connection", type=float, metavar="MW", help="the most that it may import (default: its load)"
    )
    campus.add_argument("--export", type=float, metavar="MW", help="the most that it may export (default 0)")
    campus.add_argument(
        "--efficiency", type=_share, metavar="X", help="makes it an electrolyser, with --cap on its hydrogen"
    )
    campus.add_argument("--matched-share", type=_share, metavar="X", help="the least share that its own plants cover")
    campus.add_argument(
        "--matching", metavar="SPAN", help="within which they do: snapshot (default), day, month or year"
    )
    evaluate = command("evaluate", "operate a plan's capacities in other networks or scenarios", solved=True)
    evaluate.add_argument("cases", nargs="*", metavar="CASE", help="such as other weather years (default: its own)")
    evaluate.add_argument("--penalty", type=float, metavar="X", help="the most to spend on a tonne or MWh missed")
    others = command("alternatives", "plans that cost little more, and build the least and the most of each kind")
    others.add_argument("--slack", type=_share, default=0.05, metavar="X", help="how much more (default 0.05)")
    others.add_argument("--of", choices=("cost", "premium"), default="cost", help="what that is a share of")
    others.add_argument("--choices", metavar="A,B", help="carriers or assets (default: every extendable carrier)")
    return top


def _whole_numbers(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of whole numbers, such as 1,2,4")
    return [int(part) for part in text.split(",")]


def _span(text: str) -> tuple[str, str]:
    first, dots, last = text.partition("..")
    return first.strip(), (last if dots else first).strip()


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as presolve=off")
    return key.strip(), value.strip()


def _add_solver_flags(sub: argparse.ArgumentParser, name: str) -> None:
    """Add the flags that are keyword arguments of the library, and list them as the command's `options`."""
    group, options = sub.add_argument_group("solving"), ["storage"]
    sub.set_defaults(options=options)

    def add(*flags: str, **settings: Any) -> None:
        options.append(group.add_argument(*flags, **settings).dest)

    if name != "compare":
        add("--method", choices=METHODS, help="default auto")
        add("--segments", type=int, metavar="K", help=f"McCormick pieces for binary (default {Options.segments})")
        add("--strengthen", action=argparse.BooleanOptionalAction, help="tighten binary's ranges (default: if large)")
        add("--power-flow", choices=POWER_FLOWS, help="default dc")
        add("--grid", choices=GRID_MODELS, help="market: only projects act on the limits (default planned)")
    add("--solver", dest="solver_name", choices=SOLVERS, help="default highs; scip for global")
    repeated = {"dest": "solver_options", "action": "append"}
    add("--solver-option", type=_setting, **repeated, metavar="KEY=VALUE", help="for the solver; may be repeated")
    add("--carbon-price", type=float, metavar="X", help="cost of each tonne generated")
    add("--snapshots", type=_span, metavar="FROM..TO", help="solve only these, ends included; either may be left out")
    add("--n-1", dest="branch_outages", action="store_const", const=True, help="keep flow limits after any one outage")
    add("--transmission-losses", action="store_const", const=True, help="use PyPSA's piecewise linear DC losses")
    add("--linearized-unit-commitment", action="store_const", const=True, help="relax commitment, as PyPSA does")
    add("--extra-functionality", metavar="FILE[:NAME]", help="a Python file whose function adds rows to the model")
    scope = {"solve": "the whole run", "compare": f"each run (default {COMPARE_TIME_LIMIT:g})"}.get(name, "each run")
    add("--time-limit", type=float, metavar="S", help=f"seconds for {scope}")
    seconds = {"site": SITE_BOUND_TIME, "evaluate": 0}.get(name, Options.bound_time)
    add("--bound-time", type=float, metavar="S", help=f"seconds for the bound (default {seconds:g})")
    add("--gap", type=float, metavar="G", help=f"stop at this relative gap (default {Options.gap:g})")
    default = "all cores" if name == "solve" else "one for each core"
    add("--workers", type=int, metavar="N", help=f"local processes (default: {default})")
    add("--scheduler", metavar="URL", help="run on this Dask cluster")
