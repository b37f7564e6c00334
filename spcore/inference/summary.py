"""Tables as text for the terminal and as HTML for notebooks."""

import math
import textwrap
from collections.abc import Sequence
from html import escape

Cells = Sequence[Sequence[str]]

_MIN_WIDTH = 72


class Summary(str):
    """A report that is an ordinary string, and shows as a table in a notebook.

    Attributes
    ----------
    html
        The same report as HTML.

    Examples
    --------
    >>> import spcore as sp
    >>> from spcore.demo import house_sales
    >>> sales, w = house_sales()
    >>> sp.SARAR("np.log(price) ~ nbath", sales, lag=w).fit().summary().splitlines()[0]
    'SARAR(1, 0)'
    """

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def make_summary(
    title: str,
    details: Sequence[tuple[str, str]],
    header: Sequence[str],
    blocks: Sequence[Cells],
    notes: Sequence[str],
) -> Summary:
    """A title, labelled lines, a table whose `blocks` of rows are ruled apart, and notes."""
    summary = Summary(_as_text(title, details, header, blocks, notes))
    summary.html = _as_html(title, details, header, blocks, notes)
    return summary


def format_number(value: float, digits: int = 4, error: float = 0.0) -> str:
    """Fixed decimals, or an exponent where they would run too long or hide the value.

    A value that is tiny beside its standard `error` has no digits worth showing.
    """
    if math.isnan(value):
        return "n/a"
    if value == 0 or 10.0 ** min(1 - digits, -1) <= max(abs(value), error) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}e}"


def _as_text(
    title: str,
    details: Sequence[tuple[str, str]],
    header: Sequence[str],
    blocks: Sequence[Cells],
    notes: Sequence[str],
) -> str:
    rows = [header, *(row for block in blocks for row in block)]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    widths[0] += max(0, (_MIN_WIDTH if details else 0) - sum(widths))
    total = sum(widths)

    def line(row: Sequence[str]) -> str:
        cells = (cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))
        return (row[0].ljust(widths[0]) + "".join(cells)).rstrip()

    def wrap(lead: str, text: str) -> list[str]:
        width = max(total, _MIN_WIDTH, len(lead) + 30)
        return textwrap.wrap(
            text,
            width,
            initial_indent=lead,
            subsequent_indent=" " * len(lead),
            break_on_hyphens=False,
        )

    lines = [title, "=" * total] if title else ["=" * total]
    label_width = max((len(label) for label, _ in details), default=0) + 2
    for label, value in details:
        lines += wrap(label.ljust(label_width), value)
    if details:
        lines.append("-" * total)
    lines.append(line(header))
    for block in blocks:
        lines += ["-" * total, *map(line, block)]
    lines.append("=" * total)
    for note in notes:
        lines += wrap("", note)
    return "\n".join(lines)


def _as_html(
    title: str,
    details: Sequence[tuple[str, str]],
    header: Sequence[str],
    blocks: Sequence[Cells],
    notes: Sequence[str],
) -> str:
    def row(cells: Sequence[str], tag: str = "td", align: str = "right") -> str:
        rest = "".join(f'<{tag} style="text-align:{align}">{escape(c)}</{tag}>' for c in cells[1:])
        return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{rest}</tr>'

    # The two classes stop notebooks from typesetting what lies between dollar signs in a label.
    parts = ['<div class="spcore tex2jax_ignore mathjax_ignore">']
    if title:
        parts.append(f"<p><strong>{escape(title)}</strong></p>")
    if details:
        parts += ["<table>", *(row(pair, align="left") for pair in details), "</table>"]
    parts.append(f"<table><thead>{row(header, 'th')}</thead>")
    for block in blocks:
        parts += ['<tbody style="border-top:1px solid">', *map(row, block), "</tbody>"]
    parts += ["</table>", *(f"<p>{escape(note)}</p>" for note in notes), "</div>"]
    return "\n".join(parts)


def weights_label(name: str) -> str:
    """The summary's label for the weights of an argument: ``lag[2]`` is "Lag weights [2]"."""
    role, bracket, number = name.partition("[")
    return f"{role.removesuffix('_weights').capitalize()} weights {bracket}{number}".rstrip()
