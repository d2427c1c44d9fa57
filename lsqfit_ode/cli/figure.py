"""The picture that `--plot` writes: a row of panels for each fit."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import plots
from ..exceptions import ODEError
from ..extras import import_extra
from ..plots.canvas import set_title
from .analysis import Analysis

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
_MOST_ROWS = 40
"""A taller picture is more than image viewers open."""


def check_figure(path: str, rows: int) -> None:
    """Refuse before the work what would fail after it."""
    import_extra("matplotlib.figure", "plot")
    if _format(path) not in _FORMATS:
        raise ODEError(f"--plot {path} names no kind of picture: end it in .png, .pdf or .svg")
    if rows > _MOST_ROWS:
        raise ODEError(f"--plot draws at most {_MOST_ROWS} keys, not {rows}: choose with --key")


def new_figure(width: float, height: float) -> Any:
    """A bare Figure needs no display, and leaves pyplot's state alone."""
    module = import_extra("matplotlib.figure", "plot")
    return module.Figure(figsize=(width, height), layout="constrained")


def figure_bytes(analyses: Sequence[Analysis], path: str) -> bytes:
    figure = new_figure(14, 3.8 * len(analyses))
    for analysis, row in zip(analyses, figure.subplots(len(analyses), 3, squeeze=False)):
        _draw_row(analysis, *row)
    return saved(figure, path)


def _draw_row(analysis: Analysis, left: Any, middle: Any, right: Any) -> None:
    """Every band is the result to quote."""
    set_title(left, analysis.task.name)
    try:
        plots.effective_mass(analysis.quoted, ax=left)
    except ODEError:
        left.text(0.5, 0.5, "this data has no effective mass", ha="center")
    if analysis.quoted._description.form is None:
        set_title(plots.residuals(analysis.refined, ax=middle), "residuals of the single fit")
    else:
        set_title(plots.overlaps(analysis.quoted, ax=middle), "overlaps")
    if analysis.gevp is not None:
        set_title(plots.comparison(analysis.quoted, analysis.gevp, ax=right), "beside the GEVP")
    elif analysis.average is not None:
        set_title(plots.stability(analysis.average, ax=right), "single fits")
    else:
        set_title(plots.roots(analysis.ode, ax=right), "roots of the ODE")


def saved(figure: Any, path: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=_format(path), dpi=110)
    return content.getvalue()


def _format(path: str) -> str:
    return Path(path).suffix.lower().lstrip(".")
