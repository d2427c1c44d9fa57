"""The stability plot."""

from typing import Any

import numpy as np

from ..average.fit_table import Fits
from ..exceptions import ODEError
from ..fit.summary import state_names
from ..fit.tables import number
from .canvas import Canvas, offsets, range_around

_ACCEPTABLE_Q = 0.05


def stability(result: Any, ax: Any = None, *, state: str | None = None) -> Any:
    """A mass against tmin, with a marker for each order. Fits with Q < 0.05 are hollow.

    The fit of the greatest weight has a ring. The band is its mass, or the model average. A
    cross is a mass of the same rank that is too far off to be the same state.

    Parameters
    ----------
    result : Scan or ModelAverage
    ax : matplotlib Axes, optional
        By default those of a new figure.
    state : str, optional
        "E1", "Eo0", … as in the table, or "all". By default the ground state.

    Returns
    -------
    matplotlib Axes
    """
    scan = getattr(result, "models", result)
    if not isinstance(scan, Fits):
        raise ODEError(
            f"the stability plot needs many fits, not a {type(result).__name__}: pass the result "
            "of scan or model_average"
        )
    names = _chosen_states(list(scan.masses), state)
    best, orders = int(scan.weights.argmax()), sorted({fit.order for fit in scan.fits})
    tmins = np.array([fit.tmin for fit in scan.fits])
    step = min(np.diff(np.unique(tmins)), default=1.0)
    shifts = offsets(len(orders), step)
    x = tmins + shifts[[orders.index(fit.order) for fit in scan.fits]]
    good = np.array([fit.Q >= _ACCEPTABLE_Q for fit in scan.fits])
    canvas, trusted = Canvas(ax), []
    for index, order in enumerate(orders):
        cells = [
            (row, scan.masses[name][row])
            for name in names
            for row, fit in enumerate(scan.fits)
            if fit.order == order and scan.masses[name][row] is not None
        ]
        rows, masses = [row for row, _ in cells], [mass for _, mass in cells]
        canvas.points(x[rows], masses, canvas.style(index), f"order {order}", good[rows])
        trusted += [mass for row, mass in cells if good[row]]
    strays = [
        (row, mass)
        for row, own in enumerate(scan.unmatched)
        for name, mass in own.items()
        if state == "all" or name in names
    ]
    cross = {"color": "0.4", "marker": "x", "elinewidth": 0.4}
    canvas.points([x[row] for row, _ in strays], [mass for _, mass in strays], cross, "unmatched")
    trusted += [mass for row, mass in strays if good[row]]
    leaders = {name: scan.masses[name][best] for name in names}
    for mass in leaders.values():
        canvas.ax.plot(x[best], mass.mean, "o", ms=11, mfc="none", mec="black", mew=0.8)
    bands, source = leaders, "best fit"
    if scan is not result:
        averaged = dict(zip(state_names(result._description.terms), result._results))
        bands, source = {n: averaged[n] for n in names if n in averaged}, "model average"
    for index, (name, mass) in enumerate(bands.items()):
        text = f"{source}: {name} = {number(mass)}" if len(names) == 1 else source * (index == 0)
        canvas.band(mass, text)
    canvas.show_range(*range_around([*leaders.values(), *bands.values()], trusted))
    canvas.ax.update_datalim(
        [(tmins.min() - step / 2, 0), (tmins.max() + step / 2, 0)], updatey=False
    )
    whole = bool((tmins % 1 == 0).all())
    return canvas.finish("tmin", names[0] if len(names) == 1 else "mass", whole_x=whole)


def _chosen_states(names: list[str], state: Any) -> list[str]:
    if state is None:
        return [next((name for name in names if name.startswith("E")), names[0])]
    if not isinstance(state, str) or state not in (*names, "all"):
        raise ODEError(f"state={state!r} is not valid: choose from {[*names, 'all']}")
    return names if state == "all" else [state]
