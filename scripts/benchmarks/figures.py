"""Draw the pictures in docs/images from the JSON that the other benchmarks write."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from common import REPOSITORY

from cadmus_gpu import persistence
from cadmus_gpu._grid import synthetic
from cadmus_gpu._plot import new_figure


def peers(times: dict[str, dict[str, float]]) -> Any:
    figure, (axes,) = new_figure(1, 8, 3.8)
    tools = ["cadmus-gpu", "cripser", "gudhi", "oineus"]
    for i, tool in enumerate(tools):
        places = [j + (i - 1.5) * 0.21 for j, row in enumerate(times.values()) if tool in row]
        bars = axes.bar(
            places, [row[tool] for row in times.values() if tool in row], 0.2, label=tool
        )
        axes.bar_label(bars, fmt="%.2g", fontsize=7)
    axes.set_xticks(range(len(times)), times)
    axes.set(
        yscale="log",
        ylabel="seconds",
        title="Array in to diagram out; no bar where a tool has no time",
    )
    axes.margins(y=0.25)
    axes.legend(ncols=4, loc="upper center")
    return figure


def balance(runs: list[dict[str, Any]]) -> Any:
    figure, panels = new_figure(2, 4.6, 3.4)
    for axes, what in zip(panels, ("columns", "additions"), strict=True):
        for variant in ("paper's splitters", "ours"):
            run = next(
                r for r in runs if (r["kind"], r["ranks"], r["variant"]) == ("truss", 64, variant)
            )
            counts = np.array(run[f"{what}_per_rank"][1])
            axes.stairs(counts / counts.mean(), label=variant, linewidth=1.8, baseline=None)
        axes.set(
            xlabel="rank",
            ylabel=f"{what} / mean",
            title=f"Truss, dimension 1: {what}",
            ylim=(0, None),
        )
    panels[0].legend()
    return figure


def scaling(runs: list[dict[str, Any]]) -> Any:
    figure, panels = new_figure(2, 4.6, 3.4)
    strong_shape = runs[0]["shape"]
    for number, kind in enumerate(dict.fromkeys(run["kind"] for run in runs)):
        ours = sorted(
            (r for r in runs if (r["kind"], r["variant"]) == (kind, "ours")),
            key=lambda r: r["ranks"],
        )
        strong = {run["ranks"]: run for run in ours if run["shape"] == strong_shape}
        weak = strong | {run["ranks"]: run for run in ours if run["shape"] != strong_shape}
        for axes, series in zip(panels, (strong, weak), strict=True):
            sent = [run["bytes_sent"] / ranks / 1e6 for ranks, run in series.items()]
            axes.loglog(list(series), sent, "o-", color=f"C{number}", label=kind)
            axes.set_xticks(list(series), list(series))
    for axes, title in zip(
        panels, ("Strong scaling: one grid", "Weak scaling: one size a rank"), strict=True
    ):
        axes.set(xlabel="ranks", ylabel="MB sent by a rank", title=title)
        axes.set_xticks([], minor=True)
    panels[0].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, nargs="*", help="from runs of peers.py --json")
    parser.add_argument("--ranks", type=Path, help="from ranks.py --json")
    args = parser.parse_args()
    diagram: Any = persistence(synthetic.field("smooth", (256,) * 3))
    figures = {"diagram": diagram.plot()}
    if args.peers:
        times: dict[str, dict[str, float]] = {}
        for path in args.peers:
            for volume, row in json.loads(path.read_text()).items():
                times[volume] = row | times.get(volume, {})
        figures["peers"] = peers(times)
    if args.ranks:
        runs = json.loads(args.ranks.read_text())
        figures |= {"balance": balance(runs), "scaling": scaling(runs)}
    for name, figure in figures.items():
        figure.savefig(REPOSITORY / "docs" / "images" / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
