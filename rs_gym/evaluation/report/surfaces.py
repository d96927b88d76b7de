"""The picture of a smooth study: its fitted curve or surface, how sure that is, and the samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rs_gym.evaluation.report.style import picture, short
from rs_gym.fitted.smooth.columns import CATEGORIES, Column
from rs_gym.numerics.jit import Array

_BLUE, _ORANGE = "#0072B2", "#D55E00"
_TICKS, _PIXELS, _LEVELS, _MOST_SAMPLES = 5, 240, 60, 5000
_ASIDE = 1.25  # where those with no number, such as None, are drawn on an axis from 0 to 1


class Surface(NamedTuple):
    """What is drawn. The first five have an entry for each alternative, in the results' units.

    Attributes:
        rank: its place in the ranking, from 0.
        in_view: whether the axes must hold it; those far behind would flatten the rest.
        alternatives, results: those of each sample.
    """

    mean: Array
    low: Array
    high: Array
    rank: Array
    in_view: Array
    alternatives: Array
    results: Array


def _has_value(column: Column) -> Array:
    return np.array([value is not None for value in column.values])


def _label(axis: Any, column: Column) -> None:
    """Mark an axis, which goes by the column's places, with some of its own values."""
    known = np.flatnonzero(_has_value(column))
    places, first = np.unique(column.places[known], return_index=True)
    wanted = np.linspace(places[0], places[-1], 12 if column.scale == CATEGORIES else _TICKS)
    shown = np.unique(np.abs(places[:, None] - wanted).argmin(axis=0))
    values = [column.values[k] for k in known[first[shown]]]
    labels = [f"{x:.3g}" if isinstance(x, float) else short(str(x), 12) for x in values]
    others = len(known) < len(column.values)
    axis.set_ticks([*places[shown], *[_ASIDE] * others], [*labels, *["other"] * others])
    axis.set_label_text(short(column.name))


def _best_at_each(keys: Array, rank: Array) -> Array:
    """Return the highest ranked alternative of each distinct row of `keys`, in their order."""
    order = np.argsort(rank)
    return np.asarray(order[np.unique(keys[order], return_index=True, axis=0)[1]])


def _curve(ax: Any, column: Column, drawn: Surface, is_alone: bool) -> None:
    x, is_category = column.places, column.scale == CATEGORIES
    best = _best_at_each(x if is_alone or is_category else np.rint(x * _LEVELS), drawn.rank)
    some = slice(None, None, len(drawn.results) // _MOST_SAMPLES + 1)
    dots = x[drawn.alternatives[some]], drawn.results[some]
    ax.plot(*dots, ".", color="#777777", alpha=0.5, gid="results")
    if (apart := best[is_category | ~_has_value(column)[best]]).size:
        ax.vlines(x[apart], drawn.low[apart], drawn.high[apart], color=_BLUE)
        ax.plot(x[apart], drawn.mean[apart], "o", color=_BLUE)
    if not is_category:
        best = best[_has_value(column)[best]]
        ax.fill_between(x[best], drawn.low[best], drawn.high[best], color=_BLUE, alpha=0.2, lw=0)
    style = "o" if is_category else "-"
    ax.plot(x[best], drawn.mean[best], style, color=_BLUE, gid="estimate, with its 95% interval")
    ax.plot(x[top := drawn.rank.argmin()], drawn.mean[top], "D", color=_ORANGE, gid="the best")
    ax.set(ylabel="mean" if is_alone else "mean, at the best of the other settings")
    if not drawn.in_view.all():
        held = np.r_[drawn.mean[drawn.in_view], drawn.results[drawn.in_view[drawn.alternatives]]]
        margin = 0.1 * np.ptp(held) or 1.0
        ax.set(ylim=(held.min() - margin, held.max() + margin), title="some are far off the scale")
    _label(ax.xaxis, column)


def _maps(axes: Sequence[Any], across: Column, up: Column, drawn: Surface) -> None:
    """Colour each point by the best alternative at the nearest place in these two columns."""
    points = np.c_[across.places, up.places]
    best, sides = _best_at_each(points, drawn.rank), np.ptp(points, axis=0)
    margins = 0.5 * sides / [len(np.unique(column.places)) - 1 for column in (across, up)]
    x, y = np.linspace(points.min(axis=0) - margins, points.max(axis=0) + margins, _PIXELS).T
    pixels = np.stack(np.meshgrid(x, y), axis=-1)
    nearest = best[KDTree(points[best] / sides).query(pixels / sides)[1]]
    counts = np.bincount(drawn.alternatives, minlength=len(points))
    panels = (
        ("estimate", drawn.mean, "viridis"),
        ("width of its 95% interval", drawn.high - drawn.low, "Purples"),
    )
    for ax, (title, values, colours) in zip(axes, panels, strict=False):
        ends = {"vmin": values[drawn.in_view].min(), "vmax": values[drawn.in_view].max()}
        mesh = ax.pcolormesh(x, y, values[nearest], cmap=colours, rasterized=True, **ends)
        ax.figure.colorbar(mesh, ax=ax)
        sizes = 60 * np.sqrt(counts[counts > 0] / counts.max())
        ax.scatter(*points[counts > 0].T, sizes, "white", edgecolors="black", linewidths=0.5)
        ax.plot(*points[drawn.rank.argmin()], "D", color=_ORANGE)
        ax.set(title=f"{title}; circles are samples")
        ax.grid(False)
        _label(ax.xaxis, across)
        _label(ax.yaxis, up)


def surface(columns: Sequence[Column], drawn: Surface, suffix: str) -> bytes:
    """Draw a curve along each column, after maps over the two that have the most values."""
    columns = [c._replace(places=np.where(_has_value(c), c.places, _ASIDE)) for c in columns]
    maps = 2 * (len(columns) > 1)
    with picture(maps + len(columns), 2, (5.4, 4.0), suffix) as found:
        if maps:
            across, up = sorted(columns, key=lambda own: -len(np.unique(own.places)))[:2]
            _maps(found.axes, across, up, drawn)
        for ax, column in zip(found.axes[maps:], columns, strict=True):
            _curve(ax, column, drawn, not maps)
    return found.png
