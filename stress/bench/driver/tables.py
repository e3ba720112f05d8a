"""Tables and targets, and how they are laid out as text or as Markdown."""

from dataclasses import dataclass, field

from .results import Grid, Sample, columns, medians


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    text_columns: int = 1  # these are aligned left, and the figures after them right

    def add_column(self, heading: str, cells: dict[str, str]) -> None:
        """`cells` is keyed by each row's first cell."""
        self.header.append(heading)
        for row in self.rows:
            row.append(cells.get(row[0], ""))

    def as_text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join([self.title, *("  ".join(
            cell.ljust(width) if number < self.text_columns else cell.rjust(width)
            for number, (cell, width) in enumerate(zip(line, widths))).rstrip() for line in lines)])

    def as_markdown(self) -> str:
        rule = ["---" if number < self.text_columns else "---:"
                for number in range(len(self.header))]
        lines = [f"| {' | '.join(line)} |" for line in [self.header, rule, *self.rows]]
        return "\n".join([f"{self.title}:", "", *lines])


@dataclass(frozen=True)
class Target:
    """Something that slabmt must reach, and what it did reach."""

    name: str
    value: float
    goal: str
    met: bool


Item = Table | Target


def at_most(name: str, value: float, limit: float) -> Target:
    return Target(name, value, f"at most {limit:.3g}", value <= limit)


def below(name: str, value: float, limit: float) -> Target:
    return Target(name, value, f"under {limit:.3g}", value < limit)


def at_least(name: str, value: float, limit: float) -> Target:
    return Target(name, value, f"at least {limit:.3g}", value >= limit)


def figure_table(title: str, heading: str, grid: Grid, figure: str, style: str) -> Table:
    """One figure, with a row for each case and a column for each allocator."""
    names = columns(grid)
    table = Table(title, [heading, *names])
    for case, runs in grid.items():
        values = medians(runs, figure)
        table.rows.append([case, *(format(values[name], style) if name in values else "-"
                                   for name in names)])
    return table


def case_table(title: str, runs: dict[str, list[Sample]], headings: dict[str, str],
               style: str) -> Table:
    """One case, with a row for each allocator and a column for each figure in `headings`."""
    table = Table(title, ["allocator"], [[name] for name in columns({title: runs})])
    for figure, heading in headings.items():
        table.add_column(heading, {name: format(value, style)
                                   for name, value in medians(runs, figure).items()})
    return table
