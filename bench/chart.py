"""Draws the cost of forwarding."""

from pathlib import Path

from matplotlib import pyplot

from bench.forwarding import FAN_OUTS, PAYLOADS
from bench.tools import Spread

SERIES = {
    "bare": ("bare XDP: the limit", "#9aa0a6"),
    "ours": ("bierctl", "#1a73e8"),
    "tc": ("bierctl, tc path", "#8ab4f8"),
    "bridge": ("Linux bridge", "#f9ab00"),
}


def draw(costs: dict[tuple[object, ...], Spread], path: Path) -> None:
    pyplot.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "bierctl"}
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for panel, size in zip(panels, PAYLOADS, strict=True):
        for index, (kind, (label, colour)) in enumerate(SERIES.items()):
            each = [Spread(*(value / n for value in costs[kind, n, size])) for n in FAN_OUTS]
            whiskers = [[s.median - s.low for s in each], [s.high - s.median for s in each]]
            places = [x + (index - 1.5) * 0.2 for x in range(len(FAN_OUTS))]
            panel.bar(places, [s.median for s in each], 0.19, yerr=whiskers, label=label, color=colour)
        panel.set(title=f"{size} bytes of payload", xlabel="fan-out", xticks=range(len(FAN_OUTS)), xticklabels=FAN_OUTS)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("µs per copy (lower is better)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
