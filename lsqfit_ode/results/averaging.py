"""How an average was made."""

from dataclasses import dataclass

import numpy as np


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
