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
        try:
            plots.effective_mass(analysis.refined, ax=row[0])
        except ODEError:
            row[0].text(0.5, 0.5, "this data has no effective mass", ha="center")
        if analysis.refined._description.form is None:
            plots.residuals(analysis.refined, ax=row[1])
        else:
            plots.overlaps(analysis.refined, ax=row[1])
        if analysis.gevp is not None:
            plots.comparison(analysis.refined, analysis.gevp, ax=row[2])
        elif analysis.average is not None:
            plots.stability(analysis.average, ax=row[2])
        else:
            plots.roots(analysis.ode, ax=row[2])
        set_title(row[0], analysis.task.name)
    return saved(figure, path)


def saved(figure: Any, path: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=_format(path), dpi=110)
    return content.getvalue()


def _format(path: str) -> str:
    return Path(path).suffix.lower().lstrip(".")
