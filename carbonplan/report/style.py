"""What every figure shares: colours that colour-blind readers can tell apart, and names drawn as plain text."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter

# Okabe and Ito's palette, then four of Tol's.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#332288", "#882255", "#999933")
BLUE, ORANGE, GREEN, RED, GREY = PALETTE[0], PALETTE[1], PALETTE[2], PALETTE[5], "#8a8a8a"
INTENSITY_COLOURS = mpl.colormaps["YlOrBr"].with_extremes(bad="#dddddd")
MARGINAL_COLOURS = mpl.colormaps["BrBG_r"]
# The words, colour and width of a bus's outline, by how it stands to its limit.
RINGS = (
    ("", "#333333", 0.5),
    ("under its limit", "#7fbfe8", 2),
    ("at its limit", "#0b3d91", 3),
    ("over its limit", "#d1006f", 3),
)
INTENSITY_LABEL = "Carbon intensity (t/MWh)"

_SETTINGS: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.prop_cycle": cycler(color=PALETTE),
    "legend.frameon": False,
}


class Drawing(Figure):
    """A figure that shows itself in a notebook, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with mpl.rc_context(_SETTINGS):
            self.savefig(picture, format="png", dpi=110, metadata={"Software": None}, pil_kwargs={"compress_level": 6})
        return picture.getvalue()


@contextmanager
def drawing(height: float, width: float = 9.0) -> Iterator[Drawing]:
    with mpl.rc_context(_SETTINGS):
        yield Drawing(figsize=(width, height), layout="constrained")


def compact() -> FuncFormatter:
    """Tick labels such as 2.75 M."""

    def label(value: float, _: int) -> str:
        size, suffix = next((each for each in ((1e9, " bn"), (1e6, " M")) if abs(value) >= each[0]), (1.0, ""))
        return f"{value / size:,.6g}{suffix}"

    return FuncFormatter(label)


def short(name: object, most: int = 28) -> str:
    text = str(name)
    return text if len(text) <= most else text[: most - 1] + "\u2026"
