"""Pictures of diagrams and of `stats`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError, counted
from .canvas import new_figure, shown_once
from .densities import draw_densities
from .record import Record
from .scale import Scale

#: With more pairs than this, points would hide each other, and densities are drawn instead.
MOST_POINTS = 20_000
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")  # safe for colour blindness
_MARKERS = "os^Dv"


def draw_diagram(record: Record, kind: str, dims: Sequence[int] | None, bars: int, ax: Any) -> Any:
    painters = {"diagram": _diagram, "barcode": _barcode, "betti": _betti}
    if kind not in painters:
        raise InputError(f"The kind of plot must be one of {', '.join(painters)}; got {kind!r}.")
    if dims is None:
        dims = [dim for dim, pairs in enumerate(record.values) if len(pairs)] or [0]
    if not dims or not set(dims) <= set(range(len(record.values))) or bars < 1:
        raise InputError(
            f"Plot dimensions from 0 to {len(record.values) - 1}, and one bar at least."
        )
    if ax is not None and not hasattr(ax, "scatter"):
        raise InputError(f"ax must be one of Matplotlib's Axes, got {type(ax).__name__}.")
    return shown_once(painters[kind](record, Scale(record, dims), bars, ax))


def _panels(ax: Any, panels: int, width: float, height: float) -> tuple[Any, list[Any]]:
    return new_figure(panels, width, height) if ax is None else (ax.figure.figure, [ax])


def _style(dim: int) -> dict[str, Any]:
    return {"color": _COLOURS[dim % len(_COLOURS)]}


def _label(record: Record, dim: int) -> str:
    count = len(record.values[dim])
    return f"$H_{{{dim}}}$: {counted(count, 'pair')}"


def _diagram(record: Record, scale: Scale, bars: int, ax: Any) -> Any:
    many = sum(len(record.values[dim]) for dim in scale.dims) > MOST_POINTS
    dense = many and (ax is None or len(scale.dims) == 1)
    figure, panels = _panels(ax, len(scale.dims), 4.0, 3.9) if dense else _panels(ax, 1, 5.5, 5.5)
    corner = "upper left" if scale.superlevel else "lower right"
    if dense:
        draw_densities(figure, panels, record, scale)
    for i, dim in enumerate(scale.dims):
        axes, pairs = panels[i if dense else 0], record.values[dim]
        essential = np.isinf(pairs[:, 1])
        marker = _MARKERS[dim % len(_MARKERS)]
        if dense:
            axes.set_title(_label(record, dim))
            far = pairs[~essential & ~scale.is_usual(pairs).all(axis=1)]
            axes.scatter(*scale.placed(far).T, 8, marker=marker, lw=0, **_style(dim))
        else:
            points = scale.placed(pairs[~essential]).T
            size = 24 if len(pairs) < 500 else 8
            axes.scatter(
                *points,
                size,
                marker=marker,
                alpha=0.65,
                rasterized=many,
                lw=0,
                label=_label(record, dim),
                **_style(dim),
            )
        births = np.unique(scale.placed(pairs[essential, 0]))
        label = f"{essential.sum():,} essential" if dense else None
        if len(births):
            axes.scatter(
                births,
                np.full(len(births), scale.never),
                50,
                marker=marker,
                edgecolors="black",
                zorder=3,
                label=label,
                **_style(dim),
            )
        if len(births) or not dense:
            axes.legend(loc=corner)
    for axes in panels:
        axes.plot(scale.limits, scale.limits, c="0.5", lw=0.8, zorder=0)
        axes.set(
            xlim=scale.limits, ylim=scale.limits, xlabel="birth", ylabel="death", aspect="equal"
        )
        scale.mark_beyond(axes, "y")
    return figure


def _barcode(record: Record, scale: Scale, bars: int, ax: Any) -> Any:
    longest = {dim: record.values[dim][record.longest(dim, bars)] for dim in scale.dims}
    rows = sum(map(len, longest.values()))
    figure, (axes,) = _panels(ax, 1, 7.5, float(np.clip(1.5 + 0.06 * rows, 3, 9)))
    row, middles = 0, []
    for dim, pairs in longest.items():
        heights, essential = row + np.arange(len(pairs)), np.isinf(pairs[:, 1])
        thickness = float(np.clip(300 / max(rows, 1), 0.4, 4))
        axes.hlines(heights, *scale.placed(pairs).T, lw=thickness, **_style(dim))
        axes.plot(
            np.full(essential.sum(), scale.never),
            heights[essential],
            ls="",
            marker="<" if scale.superlevel else ">",
            **_style(dim),
        )
        middles.append(row + (len(pairs) - 1) / 2)
        row += len(pairs) + max(rows // 25, 1)
    labels = [
        f"$H_{{{dim}}}$\n{len(longest[dim])} of {len(record.values[dim]):,}" for dim in longest
    ]
    axes.set_yticks(middles, labels)
    axes.tick_params(axis="y", length=0)
    axes.set(
        xlim=scale.limits, ylim=(row, -max(rows // 25, 1) - 1), xlabel="value", title="Longest bars"
    )
    scale.mark_beyond(axes, "x")
    return figure


def _betti(record: Record, scale: Scale, bars: int, ax: Any) -> Any:
    figure, (axes,) = _panels(ax, 1, 7, 4.2)
    thresholds = np.linspace(scale.low - scale.gap / 2, scale.high + scale.gap / 2, 1000)
    curves = {dim: record.betti_curve(dim, thresholds) for dim in scale.dims}
    for dim, curve in curves.items():
        axes.step(thresholds, curve, where="mid", label=rf"$\beta_{{{dim}}}$", **_style(dim))
    if (
        max(curve.max() for curve in curves.values()) > 100
    ):  # or a lone essential class would vanish
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    else:
        axes.yaxis.get_major_locator().set_params(integer=True)
    sets = "superlevel" if scale.superlevel else "sublevel"
    axes.set(xlabel="threshold", ylabel=f"Betti number of the {sets} set", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def draw_stats(stats: dict[str, Any]) -> Any:
    """The time of each phase, and the columns that each rank ended with."""
    several = stats["ranks"] > 1
    figure, panels = new_figure(2 if several else 1, 5.5, 3.8)
    seconds = {name: phase["seconds"] for name, phase in stats["phases"].items()}
    bars = panels[0].barh(list(seconds), list(seconds.values()), **_style(0))
    panels[0].bar_label(bars, fmt="%.3g", padding=3)
    panels[0].invert_yaxis()
    panels[0].margins(x=0.18)
    ranks = counted(stats["ranks"], "rank")
    panels[0].set(
        xlabel="seconds, on the slowest rank", title=f"Time by phase ({ranks}, {stats['device']})"
    )
    if several:
        below = np.zeros(stats["ranks"])
        for dim, columns in enumerate(stats["columns_per_rank"]):
            panels[1].bar(
                range(len(columns)), columns, bottom=below, label=f"dim {dim}", **_style(dim)
            )
            below = below + columns
        panels[1].xaxis.get_major_locator().set_params(integer=True)
        panels[1].set(
            xlabel="rank",
            ylabel="columns",
            title="Columns after the global loop",
            ylim=(0, 1.2 * max(below.max(), 1)),
        )
        panels[1].legend(ncols=4, loc="upper center")
    return figure
