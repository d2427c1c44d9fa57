"""How an average was made, and its stored form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fit.description import Description
from ..fit.result import with_primaries
from ..fit.storage import _attach, _attached, _from_plain, _reading, _to_plain
from .curve import Curve
from .fit_table import Fit, Fits


@dataclass(frozen=True)
class Averaging:
    method: str = "windows"
    assumptions: tuple[str, ...] = ()
    mixture: np.ndarray | None = None
    """Weight, mass and error × state × component: the distribution of each mass over towers."""

    @classmethod
    def of_levels(cls, levels: list[tuple["Averaging", int]], constants: int) -> "Averaging":
        """From the average of each optimised correlator, and the level's place among its states."""
        first = levels[0][0]
        if any(own.mixture is None for own, _ in levels):
            mixed = ("some levels were averaged over windows",) * any(
                own.mixture is not None for own, _ in levels
            )
            return cls(first.method, (*first.assumptions, *mixed))
        rows = [own.mixture[:, term] for own, term in levels if own.mixture is not None]
        width = max(row.shape[1] for row in rows)
        padded = [np.pad(row, ((0, 0), (0, width - row.shape[1]))) for row in rows]
        return cls(
            first.method, first.assumptions, np.stack(padded[:1] * constants + padded, axis=1)
        )


def average_to_plain(
    description: Description,
    results: np.ndarray,
    model_part: np.ndarray,
    models: Fits,
    data: Any,
    averaging: Averaging,
    curve: Curve | None,
) -> dict[str, Any]:
    stored = _to_plain("model average", description, results, data)
    _attach(stored, description, "model_part", model_part)
    stored["models"] = [
        {
            **vars(fit),
            "weight": float(models.weights[row]),
            "masses": {name: own[row] for name, own in models.masses.items()},
            "unmatched": dict(models.unmatched[row]),
        }
        for row, fit in enumerate(models.fits)
    ]
    stored["method"], stored["assumptions"] = averaging.method, list(averaging.assumptions)
    stored["mixture"] = None if averaging.mixture is None else averaging.mixture.tolist()
    if curve is not None:
        stored["curve"] = {"times": curve.times.tolist(), "values": curve.values.tolist()}
    return with_primaries(stored)


def average_from_plain(
    stored: Any,
) -> tuple[Description, np.ndarray, np.ndarray, Fits, Any, Averaging, Curve | None]:
    with _reading(stored, "model average"):
        description, results, data = _from_plain(stored)
        model_part, rows = _attached(stored, "model_part", object), stored["models"]
        if model_part is None:
            raise KeyError("model_part")
        masses = {name: [row["masses"][name] for row in rows] for name in rows[0]["masses"]}
        models = Fits(
            [Fit(row["order"], row["tmin"], row["chi2"], row["dof"], row["Q"]) for row in rows],
            np.array([row["weight"] for row in rows]),
            (masses, [dict(row["unmatched"]) for row in rows]),
        )
        mixture, table = stored.get("mixture"), stored.get("curve")
        averaging = Averaging(
            stored.get("method", "windows"),
            tuple(stored.get("assumptions", ())),
            None if mixture is None else np.array(mixture),
        )
        curve = table and Curve(np.array(table["times"]), np.array(table["values"], object))
        return description, results, model_part, models, data, averaging, curve
