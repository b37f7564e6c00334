"""Several fits side by side, as text, LaTeX, HTML or Word."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from spcore._base.checks import check_count
from spcore.exceptions import InputError
from spcore.inference.result import VARIANCES, Result, loglik_label, specification
from spcore.inference.summary import Summary, format_number, make_summary

_STAR_LEVELS = (0.1, 0.05, 0.01)
_SPATIAL = re.compile(r"(lag|error|ma|time_lag|space_time_lag)(_dest|_origin|_both|\[.*\])?")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the \\ that ends the row above, a bare bracket would start a length.
        "[": "{[}",
        "]": "{]}",
    }
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The table that `compare` makes. Print it, show it in a notebook, or `save` it.

    Labels are escaped in every format, so they appear as they were written.

    Parameters
    ----------
    frame
        The cells as text, indexed by (block, label), with a column for each fit.
    notes
        The sentences under the table.

    Examples
    --------
    >>> import spcore as sp
    >>> from spcore.demo import house_sales
    >>> sales, w = house_sales()
    >>> fit = sp.SARAR("np.log(price) ~ nbath", sales, lag=w).fit("ml")
    >>> sp.compare({"Lag": fit}).frame.loc[("facts", "Observations"), "Lag"]
    '211'
    """

    frame: pd.DataFrame
    notes: tuple[str, ...]

    def to_html(self) -> str:
        """The table as HTML.

        Returns
        -------
        str
            A fragment, for a page of your own.
        """
        return self._summary().html

    def to_latex(self, **options: Any) -> str:
        """The table as LaTeX, from maketables.

        Parameters
        ----------
        **options
            Passed to its ``MTable`` unescaped, such as ``caption``.

        Returns
        -------
        str
        """
        frame = self.frame.map(_escape).rename(index=_escape, columns=_escape)
        return str(_mtable(frame, _escape(" ".join(self.notes)), options).make(type="tex"))

    def save(self, path: str | PathLike[str], **options: Any) -> None:
        """Write the table to a file.

        Parameters
        ----------
        path
            It ends in ``.txt``, ``.html``, ``.tex`` or ``.docx``. The last two need maketables.
        **options
            As in `to_latex`.
        """
        target = Path(path)
        match target.suffix.lower():
            case ".txt":
                target.write_text(f"{self}\n", "utf-8")
            case ".html":
                target.write_text(f'<meta charset="utf-8">\n{self.to_html()}\n', "utf-8")
            case ".tex":
                target.write_text(self.to_latex(**options), "utf-8")
            case ".docx":
                table = _mtable(self.frame, " ".join(self.notes), options)
                table.make(type="docx").save(str(target))
            case _:
                raise InputError(f"{target.name!r} must end in .txt, .html, .tex or .docx.")

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self.to_html()

    def _summary(self) -> Summary:
        blocks: dict[str, list[list[str]]] = {}
        for (block, label), cells in self.frame.iterrows():
            lines = [cell.split("\n") for cell in cells]
            for depth in range(max(map(len, lines))):
                row = [parts[depth] if depth < len(parts) else "" for parts in lines]
                if block == "estimates" and "*" in self.notes[0]:
                    row = [_pad_stars(cell) for cell in row]
                blocks.setdefault(block, []).append(["" if depth else label, *row])
        return make_summary("", [], ["", *self.frame.columns], list(blocks.values()), self.notes)


def compare(
    *results: Result | Sequence[Result] | Mapping[str, Result],
    labels: Mapping[str, str] | None = None,
    digits: int = 4,
    stars: bool = True,
) -> Comparison:
    """Put fits side by side, with standard errors in parentheses.

    Parameters
    ----------
    *results
        Results one by one, as a list, or as a mapping from column headings to results.
    labels
        Names to show in place of parameters' and responses' own.
    digits
        The number of decimals.
    stars
        Whether to mark significance at 10%, 5% and 1%.

    Returns
    -------
    Comparison
    """
    fits, labels = named_results(*results), labels or {}
    check_count("digits", digits, 0)
    names = merged_names(fits)
    tables = [fit.tidy() for fit in fits.values()]
    index = [("estimates", str(labels.get(name, name))) for name in names]
    rows = [[_cell(table, name, digits, stars) for table in tables] for name in names]
    facts = [_facts(fit, labels) for fit in fits.values()]
    for label in dict.fromkeys(key for lines in facts for key in lines):
        if any(cells := [lines.get(label, "") for lines in facts]):
            index.append(("facts", label))
            rows.append(cells)
    key = ", ".join(f"{'*' * k} p < {level}" for k, level in enumerate(_STAR_LEVELS, 1))
    notes = ["Standard errors in parentheses." + f" {key}." * stars]
    for heading, fit in fits.items():
        notes += [f"{heading}: {notice.message}" for notice in fit.notices if notice.category]
    frame = pd.DataFrame(rows, index=pd.MultiIndex.from_tuples(index), columns=list(fits))
    return Comparison(frame, tuple(notes))


def named_results(*results: Any) -> dict[str, Result]:
    """Results given singly, in a list or in a mapping, by heading; (1), (2) … by default."""
    given = results
    if len(results) == 1 and isinstance(results[0], Mapping | list | tuple):
        given = results[0]  # type: ignore[assignment]
    if isinstance(given, Mapping):
        fits = {str(heading): fit for heading, fit in given.items()}
    else:
        fits = {f"({number})": fit for number, fit in enumerate(given, 1)}
    if not fits:
        raise InputError("Give at least one fitted result.")
    for heading, fit in fits.items():
        if not isinstance(fit, Result):
            hint = " Call its fit() first." if hasattr(fit, "fit") else ""
            raise TypeError(f"{heading} is a {type(fit).__name__}, not a fitted result.{hint}")
    return fits


def merged_names(fits: Mapping[str, Result]) -> list[str]:
    """Every parameter once: regressors, then spatial parameters, then the variance."""
    names = dict.fromkeys(name for fit in fits.values() for name in fit.names)
    return sorted(names, key=lambda name: (name in VARIANCES, bool(_SPATIAL.fullmatch(name))))


def _cell(table: pd.DataFrame, name: str, digits: int, stars: bool) -> str:
    if name not in table.index:
        return ""
    estimate, error, p_value = table.loc[name, ["estimate", "std_error", "p_value"]]
    marks = "*" * sum(p_value < level for level in _STAR_LEVELS) * stars
    below = "" if math.isnan(error) else f"\n({format_number(error, digits)})"
    return f"{format_number(estimate, digits, error)}{marks}{below}"


def _facts(fit: Result, labels: Mapping[str, str]) -> dict[str, str]:
    return {
        "Response": str(labels.get(fit.response, fit.response)),
        **specification(fit),
        "Covariance": fit.cov_type,
        "Dependence": fit.cov_details,
        "Observations": f"{fit.nobs:,}",
        "Log-likelihood": "",
        loglik_label(fit): "" if fit.loglik is None else f"{fit.loglik:.2f}",
        "AIC": "" if fit.aic is None else f"{fit.aic:.1f}",
    }


def _pad_stars(cell: str) -> str:
    """Pad on the right, so that digits line up whatever follows them."""
    return cell.ljust(len(cell.rstrip("*)")) + len(_STAR_LEVELS))


def _escape(text: str) -> str:
    return text.translate(_LATEX)


def _mtable(frame: pd.DataFrame, notes: str, options: Mapping[str, Any]) -> Any:
    try:
        from maketables import MTable
    except ImportError as error:
        raise ImportError(
            "LaTeX and Word tables need maketables: pip install 'spcore[tables]'."
        ) from error
    return MTable(frame, **{"notes": notes, "rgroup_display": False, **options})
