"""How the states change with the window and the order."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

from ..exceptions import ODEError
from ..matrix.problem import Problem
from ..options import Keywords, Options
from ..results.final import analysis, finished
from .block_scan import scanned_blocks
from .models import scanned_models
from .scan_result import Scan, scan_of


@analysis
def scan(
    data: Any,
    *,
    tmins: Iterable[float] | None = None,
    orders: Iterable[int] | None = None,
    **options: Unpack[Keywords],
) -> Scan:
    """Solve the ODE over orders and windows, and match the states of the solutions.

    Parameters
    ----------
    data, **options
        As for `initial_fit`.
    tmins, orders : sequence, optional
        By default up to twenty windows, and in each the orders that add something.

    Returns
    -------
    Scan
        It prints as a table, and has a `plot`.
    """
    settings = Options(**options)
    windows, counts = _values_of("tmin", tmins, settings), _values_of("order", orders, settings)
    problem = Problem(data, settings)
    wanted = [settings.order] if settings.order else counts
    if not wanted and (block := problem.block_for(average=False)):
        result = scanned_blocks(block, windows)
    else:
        result = scan_of(scanned_models(problem, windows, wanted), problem.source, problem.options)
    return finished(result, problem.options, tmins=windows, orders=counts)


def _values_of(name: str, given: Any, settings: Options) -> list[Any] | None:
    """Check each of the values that are given for an option, and sort them."""
    if given is None:
        return None
    values = list(given) if isinstance(given, Iterable) else []
    if not values or None in values or getattr(settings, name) is not None:
        raise ODEError(
            f"{name}s={given!r} is not valid: give a list of values, and leave {name} out"
        )
    for value in values:
        replace(settings, **{name: value})
    return sorted(set(values))
