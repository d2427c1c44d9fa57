"""The rows of results as CSV and as a LaTeX table. The user's text stays text in both."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gvar as gv

from ..results.tables import number, printable

Rows = Sequence[dict[str, Any]]

_TABULAR = r"""\begin{{tabular}}{{{alignment}}}
\hline
{header}\hline
{body}\hline
\end{{tabular}}
{comments}"""

_TITLES = {
    "statistical_error": "stat.",
    "model_error": "model",
    "tmin": r"$t_\mathrm{min}$",
    "tmax": r"$t_\mathrm{max}$",
    "chi2": r"$\chi^2$",
    "Q": "$Q$",
}
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def _columns(rows: Rows) -> list[str]:
    """The remarks come last."""
    return sorted(dict.fromkeys(name for row in rows for name in row), key="remark".__eq__)


def csv_text(rows: Rows) -> str:
    """A GVar takes two columns: its mean under its own name, and its error beside it."""
    cells = [dict(_csv_cells(row)) for row in rows]
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(cells), lineterminator="\n")
    writer.writeheader()
    writer.writerows(cells)
    return text.getvalue()


def _csv_cells(row: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in row.items():
        match value:
            case gv.GVar():
                yield name, value.mean
                yield f"{name}_error", value.sdev
            case str():
                # A spreadsheet runs a cell that starts like a formula, unless a quote comes first.
                yield name, re.sub(r"^(?= *[-+=@])", "'", printable(value))
            case _:
                yield name, value


def latex_text(rows: Rows, comments: Iterable[str]) -> str:
    """Return a tabular that needs no package, and under it the comments."""
    names = _columns(rows)
    return _TABULAR.format(
        alignment="l" * len(names),
        header=_latex_line(_TITLES.get(name) or _latex_cell(name, name) for name in names),
        body="".join(
            _latex_line(_latex_cell(name, row.get(name, "")) for name in names) for row in rows
        ),
        comments="".join(f"% {printable(comment)}\n" for comment in comments),
    )


def _latex_line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + " \\\\\n"


def _latex_cell(name: str, value: Any) -> str:
    match value:
        case str():
            # After a line's end, LaTeX would take a bracket or a star for an option of that end.
            return re.sub(r"^(?= *[\[*])", "{}", printable(value).translate(_ESCAPES))
        case gv.GVar():
            text = re.sub(r"±|\+-", r"\\pm", number(value))
        case _ if name == "chi2":
            text = format(value, ".1f")
        case _:
            is_rough = name == "Q" or name.endswith("_error")
            text = format(value, ".2g" if is_rough else ".6g").replace("inf", r"\infty")
    return "$" + re.sub(r"e\+?(-?)0*([0-9]+)", r"\\times 10^{\1\2}", text) + "$"
