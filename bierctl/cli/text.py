"""Plain-text building blocks. A table library would take longer to import than a ping takes to run."""

from collections.abc import Iterable, Iterator, Sequence


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """A heading that starts with > aligns its column to the right."""
    cells = [[heading.lstrip(">") for heading in headings]]
    cells += [["-" if value is None else str(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        columns = zip(row, widths, headings, strict=True)
        yield "  ".join(text.rjust(w) if h.startswith(">") else text.ljust(w) for text, w, h in columns).rstrip()


def ranges(numbers: Iterable[int]) -> str:
    """1-3,7"""
    spans: list[list[int]] = []
    for number in numbers:
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in spans) or "none"


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number} {noun if number == 1 else plural or noun + 's'}"


def milliseconds(value: float | None) -> str | None:
    return None if value is None else f"{value:.3f}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
