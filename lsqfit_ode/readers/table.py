"""A rectangle of numbers whose meaning is still open."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Table:
    """Numbers, and where they came from."""

    numbers: np.ndarray
    """Doubles, row × column."""
    cells: np.ndarray
    """The same as they are handed out: complex, or decimal strings where doubles lose digits."""
    lines: np.ndarray
    """The place of each row in the file, counted from 1."""
    names: tuple[str, ...] = ()
    """The header, if there is one."""
    unit: str = "line"

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def take(self, rows: np.ndarray | slice) -> "Table":
        return replace(
            self, numbers=self.numbers[rows], cells=self.cells[rows], lines=self.lines[rows]
        )
