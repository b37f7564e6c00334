"""Results as JSON, as Markdown tables and as a chart."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

from benchmarks.harness.runner import Row

START, END = "<!-- benchmarks: start -->", "<!-- benchmarks: end -->"

_HEADINGS = {
    "awkward": "Networks, dense weights, groups and dummies",
    "hsar": "HSAR",
    "limited": "Ordered and censored responses",
    "panel_random": "Random effects",
    "sarar": "SARAR",
}


def load(path: Path) -> dict[str, Row]:
    """Saved rows by name; none if there is no file."""
    saved = json.loads(path.read_text("utf-8")) if path.exists() else []
    return {row["name"]: Row(**row) for row in saved}


def save(rows: Iterable[Row], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([asdict(row) for row in rows], indent=1), "utf-8")


def one_line(row: Row) -> str:
    """A row for the terminal."""
    parts = [f"{_duration(row.seconds)}, {_memory(row.peak_bytes)}"] if row.seconds else []
    if row.other_seconds:
        parts.append(f"{row.other} {_duration(row.other_seconds)}")
    parts += [_ratio(row), row.agreement and f"agreement {row.agreement}"]
    parts += [row.thread_gain and f"two threads {_times(row.thread_gain)}"]
    parts += [row.growth and f"growth {_times(row.growth)}"]
    return "; ".join(part for part in [*parts, *row.notes] if part)


def markdown(rows: Sequence[Row]) -> str:
    """For each module of cases: the comparisons on equal work, the other costs, and the notes."""
    settings = list(dict.fromkeys(row.setting for row in rows))
    lines = []
    for number, setting in enumerate(settings, 1):
        lines += [f"{f'Run {number}: m' if len(settings) > 1 else 'M'}easured on {setting}", ""]
    for group in dict.fromkeys(row.group for row in rows):
        members = [row for row in rows if row.group == group]
        heading = _HEADINGS.get(group, group.replace("_", " ").capitalize())
        lines += [f"### {heading}", ""]
        lines += _table([row for row in members if row.peer], _comparison, settings)
        lines += _table([row for row in members if not row.peer], _cost, settings)
        notes = [
            f"- {row.title}: {'; '.join(note.rstrip('.') for note in row.notes)}."
            for row in members
            if row.notes
        ]
        lines += [*notes, ""] if notes else []
    return "\n".join(lines)


def publish(rows: Sequence[Row], page: Path) -> None:
    """Put the tables between the two marker comments in `page`, adding them if they are absent."""
    text = page.read_text("utf-8") if page.exists() else "# Performance\n\n"
    before, _, rest = text.partition(START)
    after = rest.partition(END)[2] or "\n"
    page.write_text(f"{before}{START}\n{markdown(rows)}\n{END}{after}", "utf-8")


def chart(rows: Sequence[Row], path: Path) -> bool:
    """Draw the headline speed-ups, or else all that were checked for agreement, if any."""
    from matplotlib.figure import Figure

    rated = [row for row in rows if row.speedup and row.peer]
    shown = [row for row in rated if row.headline] or rated
    if not shown:
        return False
    shown.sort(key=lambda row: row.speedup)
    ratios = [row.speedup for row in shown]
    figure = Figure(figsize=(9, 0.8 + 0.36 * len(shown)), layout="constrained")
    axes = figure.subplots()
    colours = ["#2a6f97" if ratio >= 1 else "#c1502e" for ratio in ratios]
    axes.barh(range(len(shown)), [ratio - 1 for ratio in ratios], 0.62, left=1, color=colours)
    for position, row in enumerate(shown):
        label = f"  {_times(row.speedup)}  {row.other}"
        axes.text(max(row.speedup, 1), position, label, va="center", fontsize=9)
    axes.set_yticks(range(len(shown)), [row.title for row in shown], fontsize=9)
    axes.set(xscale="log", xlim=(min(*ratios, 1) * 0.9, max(*ratios, 4) ** 1.45))
    axes.set_xlabel("Times faster than the program named (log scale)")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:,g}×")
    axes.tick_params(which="minor", bottom=False, labelbottom=False)
    axes.tick_params(left=False)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(path, dpi=150)
    return True


def _comparison(row: Row) -> dict[str, str]:
    return {
        "Case": row.title,
        "spcore": _our_time(row),
        "Memory": _memory(row.peak_bytes),
        "Beside": row.other,
        "Its time": _duration(row.other_seconds),
        "Its memory": _memory(row.other_peak_bytes),
        "Ratio": _ratio(row),
        "Agreement": row.agreement,
    }


def _cost(row: Row) -> dict[str, str]:
    scale = f"{row.other}: {_duration(row.other_seconds)}" if row.other_seconds else ""
    return {
        "Case": row.title,
        "Time": _our_time(row),
        "Memory": _memory(row.peak_bytes),
        "For scale": scale,
    }


def _table(
    rows: Sequence[Row], cells: Callable[[Row], dict[str, str]], settings: Sequence[str]
) -> list[str]:
    """Columns that no row fills are left out."""
    if not rows:
        return []
    records = [
        {
            **cells(row),
            "Two threads": _times(row.thread_gain),
            "Tenfold size": _times(row.growth),
            "Run": str(settings.index(row.setting) + 1) * (len(settings) > 1),
        }
        for row in rows
    ]
    header = [name for name in records[0] if any(record[name] for record in records)]
    body = [[record[name].replace("|", "\\|") for name in header] for record in records]
    return [*(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *body)), ""]


def _our_time(row: Row) -> str:
    return _duration(row.seconds) + " (one run)" * (row.runs == 1)


def _ratio(row: Row) -> str:
    if not row.speedup:
        return ""
    if row.speedup >= 1:
        return f"{_times(row.speedup)} faster"
    return f"{_times(1 / row.speedup)} its time"


def _three_digits(value: float) -> str:
    return f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}"


def _times(ratio: float | None) -> str:
    return f"{_three_digits(ratio)}×" if ratio else ""


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{_three_digits(seconds)} s" if seconds >= 1 else f"{_three_digits(1e3 * seconds)} ms"


def _memory(n_bytes: float | None) -> str:
    if n_bytes is None:
        return ""
    return f"{n_bytes / 1e9:.2f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
