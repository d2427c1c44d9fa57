"""How a number to quote moves with the window, the assumptions and the bins."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..data.measurements import tidy
from ..exceptions import ODEError
from ..options import mapped
from .result import ResultByKey
from .tables import Table, number, two_digits

Variations = list[dict[str, Any]]
"""Each holds the options that it changes."""

WORTH_NAMING = 0.9
"""An assumption is named if it brings the error below this share of the original's."""

SHOWN = 3
"""So many levels fit into the printed table."""


class Sensitivity(ResultByKey):
    """It maps the name of a variation, which gives its options, to its result."""

    _kind = "sensitivity"

    def __init__(
        self, original: Any, results: dict[str, Any], refusals: dict[str, str], assumed: list[str]
    ) -> None:
        """`assumed` names the variations that change an assumption."""
        self._original, self._members = original, results
        self._refusals, self._assumed = refusals, assumed
        self._source, self._data, self.warnings = original._source, original._data, []

    def _to_plain(self) -> dict[str, Any]:
        return {"parts": [self._original, self._members, self._refusals, self._assumed]}

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "Sensitivity":
        return cls(*stored["parts"])

    @property
    def _all(self) -> dict[str, Any]:
        return {"original": self._original, **self._members}

    def _rows(self) -> list[dict[str, Any]]:
        original = self._original._to_quote
        return [
            {
                "variation": name,
                "state": state,
                "value": value,
                "shift": value.mean - original[state].mean,
                "error_ratio": value.sdev / original[state].sdev,
                **result._error_parts(value),
                "Q": result.Q,
            }
            for name, result in self._all.items()
            for state, value in result._to_quote.items()
            if state in original
        ]

    def _table(self) -> Table:
        (state, original), *others = list(self._original._to_quote.items())[:SHOWN]
        rows = []
        for name, result in self._all.items():
            value, *excited = map(result._to_quote.get, (state, *dict(others)))
            shift = f"{(value.mean - original.mean) / original.sdev:+.1f}σ"
            cells = [name, number(value), shift, f"{value.sdev / original.sdev:.2f}"]
            cells += ["" if level is None else number(level) for level in excited]
            is_new = len(result.warnings) > len(self._original.warnings)
            rows.append([*cells, f"{result.Q:.2g}", "warns" * is_new])
        header = ["variation", state, "shift", "error ratio", *dict(others), "Q", "note"]
        refused = [f"{name} was refused: {why}" for name, why in self._refusals.items()]
        below = [*self._verdict(state, original), *refused]
        return Table(header, rows, below=below).without_empty_notes()

    def _verdict(self, state: str, value: Any) -> Iterator[str]:
        statistical, model = self._original._error_parts(value).values()
        parts = f"({two_digits(statistical)} statistical, {two_digits(model)} model)"
        if statistical > model:
            yield f"statistics dominates the error of {state} {parts}, so more samples narrow it"
        else:
            yield f"unresolved states dominate the error of {state} {parts}"
        errors = {name: self[name]._to_quote[state].sdev for name in self._assumed}
        best = min(errors, key=errors.__getitem__, default=None)
        if best is not None and errors[best] < WORTH_NAMING * value.sdev:
            yield f"{best} would narrow it to {two_digits(errors[best])}, if you know it to hold"

    def plot(self, ax: Any = None) -> Any:
        """Draw each variation beside the band of the original."""
        from ..plots.checks import sensitivity

        return sensitivity(self, ax)


def sensitivity_of(
    result: Any, rerun: Callable[..., Any], windows: Variations, binsize: int | None
) -> Sensitivity:
    """`rerun` takes changes to the result's settings. Without samples, `binsize` is None."""
    _require_error(result)
    assumptions = _other_assumptions(result.settings)
    bins = [{"binsize": factor * binsize} for factor in (2, 4)] if binsize else []
    results, refusals = {}, {}
    for changes in (*windows, *assumptions, *bins):
        try:
            results[_name(changes)] = _require_error(rerun(**changes))
        except ODEError as refusal:
            refusals[_name(changes)] = str(refusal)
    names = [name for name in map(_name, assumptions) if name in results]
    return Sensitivity(result, results, refusals, names)


def remaining_settings(result: Any) -> dict[str, Any]:
    """A variation starts from the result's `data`, so leave out the settings that have made it."""
    applied = ("tdata", "tsrc", "axes", "binsize", "resampled", "errors")
    return {name: value for name, value in result.settings.items() if name not in applied}


def _require_error(result: Any) -> Any:
    if not any(value.sdev for value in result._to_quote.values()):
        raise ODEError(
            "the result has no level with an error, by which a shift could be judged: look at "
            "scan(data)"
        )
    return result


def _other_assumptions(settings: Mapping[str, Any]) -> Variations:
    if "prior_width" not in settings:
        return []
    width, states = settings["prior_width"], settings["extra_states"]
    values = {
        "hidden_states": [0.0, 1.0],
        "prior_width": [mapped(lambda x: x / 2, width), mapped(lambda x: 2 * x, width)],
        "extra_states": [mapped(lambda n: n // 2, states), mapped(lambda n: n + 2, states)],
        "positive": [True, False],
        **{name: [None] for name in ("gap", "spacing", "like")},
    }
    return [{name: v} for name in values for v in values[name] if v != settings.get(name)]


def shifted(times: Any, change: float) -> Any:
    """Return a time, or a mapping of times, made later by `change`."""
    return mapped(lambda time: time + tidy(change), times)


def _name(changes: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value!r}" for name, value in changes.items())
