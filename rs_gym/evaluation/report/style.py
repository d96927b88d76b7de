"""The look of every figure: one colour per agent, told apart without colour too."""

import contextlib
import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# Okabe and Ito's palette without its yellow, then darker ones, mostly Paul Tol's.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9"),
    *("#332288", "#999933", "#882255", "#888888", "#663300", "#AA00CC"),
)
_MARKERS = "osD^v*PX<>h"
_DASHES = ("-", "--", "-.", ":")
_SETTINGS: Any = {
    "text.parse_math": False,  # a $ in a name is a dollar sign
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.handlelength": 3.5,
    "lines.markersize": 5,
}


def line_styles(*groups: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return keywords for `plot` by name.

    A name has the same style in every group, and within a group no two names look alike.
    """
    lists, slots = [list(group) for group in groups], dict[str, int]()
    for name in dict.fromkeys(itertools.chain(*lists)):
        taken = {slots.get(other) for group in lists if name in group for other in group}
        slots[name] = next(k for k in itertools.count() if k not in taken)
    return {
        name: {
            "color": _COLOURS[slot % len(_COLOURS)],
            "marker": _MARKERS[k % len(_MARKERS)],
            "linestyle": _DASHES[slot // len(_COLOURS) % len(_DASHES)],
        }
        for k, (name, slot) in enumerate(slots.items())
    }


def pick_out(styles: dict[str, dict[str, Any]], names: Iterable[str]) -> None:
    """Give these names thicker lines and larger markers, changing `styles` in place."""
    for name in styles.keys() & names:
        styles[name] |= {"linewidth": 2.6, "markersize": 8}


def short(name: str, most: int = 32) -> str:
    """Return `name` on one line, with its middle cut out if it has over `most` characters."""
    name = " ".join(name.split())
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def log_axis(axis: Any) -> None:
    """Give an axis a log scale with plain numbers, enough of them to read a narrow range."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    decades = abs(math.log10(high / low))
    steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 4, 5, 6, 8)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


class Picture:
    """Panels to draw on inside `with picture(...)`, and afterwards their PNG."""

    def __init__(self, panels: int, columns: int, size: Sequence[float]) -> None:
        columns = min(columns, panels)
        rows = math.ceil(panels / columns)
        self.figure = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
        self.axes: list[Any] = [
            self.figure.add_subplot(rows, columns, k + 1) for k in range(panels)
        ]
        self.png = b""

    def legend(self) -> None:
        """Add one legend under all the panels, for the lines that have a `gid`."""
        lines = {line.get_gid(): line for ax in self.axes for line in ax.lines if line.get_gid()}
        labels = [short(name, 44) for name in lines]
        fits = int(self.figure.get_figwidth() / (0.9 + 0.08 * max(map(len, labels), default=1)))
        handles: Any = list(lines.values())
        if handles:
            self.figure.legend(handles, labels, loc="outside lower center", ncols=max(fits, 1))


@contextlib.contextmanager
def picture(
    panels: int = 1, columns: int = 3, size: Sequence[float] = (4.0, 3.6), suffix: str = "png"
) -> Iterator[Picture]:
    """Yield a Picture to draw on, and render it to its `png` when the block ends.

    `size` is that of one panel, in inches. `suffix` is the image's format, which need not be PNG.
    """
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        drawn = Picture(panels, columns, size)
        yield drawn
        drawn.legend()
        buffer = io.BytesIO()
        drawn.figure.savefig(buffer, format=suffix)
        drawn.png = buffer.getvalue()
