"""How an average was made."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Averaging:
    method: str = "windows"
    assumptions: tuple[str, ...] = ()
    mixture: np.ndarray | None = None
    """Weight, mass and error × state × component: the distribution of each mass over towers."""
