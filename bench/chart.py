"""Draws the cost of forwarding."""

from collections.abc import Mapping

from bench.tools import WORK, Spread

FILE = WORK / "performance.svg"
SERIES = {
    "bare": ("bare XDP: the limit", "#9aa0a6"),
    "ours": ("bierctl", "#1a73e8"),
    "tc": ("bierctl, tc path", "#8ab4f8"),
    "bridge": ("Linux bridge", "#f9ab00"),
}


def draw(costs: Mapping[str, Mapping[str, Mapping[int, Spread]]]) -> None:
    """`costs` has nanoseconds per packet by panel, series and fan-out."""
    from matplotlib import pyplot  # a second's work, which a quick race has no need of

    pyplot.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "bierctl"}
    figure, panels = pyplot.subplots(1, len(costs), figsize=(9, 3.4), sharey=True, layout="constrained")
    for panel, (title, series) in zip(panels, costs.items(), strict=True):
        for index, (kind, (label, colour)) in enumerate(SERIES.items()):
            each = [Spread(*(value / n for value in cost)) for n, cost in series[kind].items()]
            whiskers = [[s.median - s.low for s in each], [s.high - s.median for s in each]]
            places = [x + (index - 1.5) * 0.2 for x in range(len(each))]
            panel.bar(places, [s.median for s in each], 0.19, yerr=whiskers, label=label, color=colour)
        panel.set(title=title, xlabel="fan-out", xticks=range(len(each)), xticklabels=list(series["ours"]))
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("ns per copy (lower is better)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(FILE, metadata={"Date": None, "Creator": None})
