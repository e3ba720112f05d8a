"""Draws results as SVG. A chart brings its own light background, so it reads on any page."""

import math
from collections.abc import Iterator
from html import escape
from pathlib import Path

from .memory import LIMITS_MIB
from .results import SLABMT, Grid, Results, columns, mean_ratio, medians, peers_of

WIDTH, LEFT, RIGHT, TOP, ROW = 760, 190, 690, 76, 22
INK, FAINT, PAPER = "#1f2328", "#d0d7de", "#ffffff"
SLABMT_COLOUR, PEER_COLOUR = "#0969da", "#8c959f"
# Colours from the Okabe-Ito palette, and a shape for each, for readers who cannot tell them apart.
MARKS = [("#000000", "M-4-4h8v8h-8z"), ("#e69f00", "M0-5.5l5.5 5.5-5.5 5.5-5.5-5.5z"),
         ("#009e73", "M0-5l5 9h-10z"), ("#cc79a7", "M0 5l5-9h-10z"),
         ("#d55e00", "M-5-2h10v4h-10z"), ("#56b4e9", "M-2-5h4v10h-4z")]


def text(x: float, y: float, words: str, anchor: str = "start", bold: bool = False) -> str:
    weight = ' font-weight="bold"' if bold else ""
    return (f'<text x="{x:.1f}" y="{y + 4.5:.1f}" text-anchor="{anchor}"{weight}>'
            f"{escape(words)}</text>")


def line(x1: float, y1: float, x2: float, y2: float, colour: str) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" stroke="{colour}"/>'


def mark(x: float, y: float, number: int) -> str:
    colour, shape = MARKS[number % len(MARKS)]
    return f'<path transform="translate({x:.1f} {y:.1f})" d="{shape}" fill="{colour}"/>'


def document(title: str, subtitle: str, bottom: float, shapes: list[str]) -> str:
    height = round(bottom + 12)
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" role="img" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="{INK}">',
        f"<title>{escape(title)}</title>",
        f'<rect x="0.5" y="0.5" width="{WIDTH - 1}" height="{height - 1}" rx="6" fill="{PAPER}" '
        f'stroke="{FAINT}"/>',
        text(20, 24, title, bold=True), text(20, 44, subtitle), *shapes, "</svg>", ""])


def bar_chart(title: str, subtitle: str, groups: dict[str, dict[str, float]], style: str) -> str:
    """Groups of bars on one scale. A group whose name is empty has no heading."""
    longest = max(value for bars in groups.values() for value in bars.values())
    shapes = []
    y = float(TOP)
    for heading, bars in groups.items():
        if heading:
            shapes.append(text(20, y, heading, bold=True))
            y += ROW
        for name, value in bars.items():
            ours = name == SLABMT
            length = max(1, (RIGHT - LEFT) * value / longest)
            shapes += [text(LEFT - 10, y, name, "end", ours),
                       f'<rect x="{LEFT}" y="{y - 8}" width="{length:.1f}" height="16" '
                       f'fill="{SLABMT_COLOUR if ours else PEER_COLOUR}"/>',
                       text(LEFT + length + 6, y, format(value, style), bold=ours)]
            y += ROW
        y += ROW / 2
    return document(title, subtitle, y - ROW, shapes)


def workload_chart(title: str, subtitle: str, grid: Grid, figure: str) -> str:
    """Each peer's figure over slabmt's, by workload, on a logarithmic scale."""
    rows = {case: medians(runs, figure) for case, runs in grid.items() if SLABMT in runs}
    doublings = {case: {name: math.log2(value / row[SLABMT])
                        for name, value in peers_of(row).items()} for case, row in rows.items()}
    everything = [0.0, *(value for row in doublings.values() for value in row.values())]
    low, high = math.floor(min(everything) - 0.05), math.ceil(max(everything) + 0.05)
    peers = [name for name in columns(grid) if name != SLABMT]
    bottom = TOP + ROW * (len(rows) + 1)

    def x_of(value: float) -> float:
        return LEFT + (WIDTH - 40 - LEFT) * (value - low) / (high - low)

    shapes = []
    for number, name in enumerate(peers):
        x = LEFT + number * min(110, (WIDTH - LEFT) / len(peers))
        shapes += [mark(x + 5, TOP - 6, number), text(x + 16, TOP - 6, name)]
    for tick in range(low, high + 1):
        label = "slabmt" if tick == 0 else f"{2 ** tick}×" if tick > 0 else f"1/{2 ** -tick}"
        shapes += [line(x_of(tick), TOP + ROW / 2, x_of(tick), bottom - ROW / 2,
                        FAINT if tick else SLABMT_COLOUR),
                   text(x_of(tick), bottom, label, "middle", tick == 0)]
    for number, (case, row) in enumerate(doublings.items(), 1):
        y = TOP + ROW * number
        shapes += [text(LEFT - 10, y, case, "end"), line(LEFT, y, x_of(high), y, FAINT)]
        shapes += [mark(x_of(value), y, peers.index(name)) for name, value in row.items()]
    return document(title, subtitle, bottom + 8, shapes)


def speed_charts(section: str, condition: str, grid: Grid) -> Iterator[tuple[str, str]]:
    means = {name: ratio for name in columns(grid)
             if (ratio := mean_ratio(grid, "seconds", name, SLABMT))}
    if len(means) < 2:
        return
    yield section, bar_chart(f"Time relative to slabmt{condition}",
                             f"Geometric mean of {len(grid)} workloads. Shorter is better.",
                             {"": means}, ".2f")
    yield f"{section}-workloads", workload_chart(
        f"Time relative to slabmt, by workload{condition}",
        "A peer to the right of the line is slower than slabmt.", grid, "seconds")
    yield f"{section}-peak-rss", workload_chart(
        f"Peak resident memory relative to slabmt{condition}",
        "A peer to the right of the line uses more than slabmt.", grid, "peak_mib")


def charts(results: Results) -> Iterator[tuple[str, str]]:
    yield from speed_charts("speed", "", results.sections.get("speed", {}))
    yield from speed_charts("no-thp", ", with huge pages off", results.sections.get("no-thp", {}))
    memory = results.sections.get("memory", {})
    groups = {case: {name: medians(runs, "mib")[name] for name in columns({case: runs})}
              for case, runs in memory.items() if case in LIMITS_MIB}
    if groups:
        yield "memory", bar_chart("Resident MiB above the start",
                                  "Once idle, or at the peak for handover. Shorter is better.",
                                  groups, ".0f")


def draw(results: Results, folder: Path) -> None:
    for name, svg in charts(results):
        (folder / f"{name}.svg").write_text(svg, encoding="utf-8")
