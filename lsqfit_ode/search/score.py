"""The one score by which alternatives for the same data are ranked, and the rules of the search.

Periods, windows, orders and kinds of state all compete by the information criterion of Jay and
Neil (arXiv:2008.01069),

    score = χ² + 2 × parameters + 2 × points cut - 2 log(prior probability),

and an alternative has a probability in proportion to exp(-score/2). The prior probability is
relative to that of ordinary states with the usual symmetry.

Each part of the package keeps the numbers that decide its results as the fields of a `RULES`, and
reads them when it runs. So `benchmarks.rules.run` can list and vary them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax


@dataclass
class Rules:
    cut_price: float = 2.0
    """A point left out of the window counts as fitted by a parameter of its own."""

    # Prior probabilities.
    unusual_prior: float = 0.02
    """This is the prior probability of an oscillating tower, a thermal term, a multiple pole, a
    complex pair, or two states that blur each other."""

    # Which fits are compared.
    few_slices: int = 6
    """In fewer slices, a bend or a hidden state passes for part of the states that were found."""
    plateau_slices: int = 8
    """A plateau has so many points above the noise, and as many again for an oscillating tower.
    With fewer, a single fit is over 4σ high in some per cent."""
    windows: int = 12
    """So many values of tmin are tried for a result."""
    reach: float = 9.0
    """A fit whose score is further behind the best has less than 1/90 of its probability."""
    rival: float = 5.0
    """A fit whose score is this near to the best is its rival, which an average holds too or a
    warning names. Noise makes such a difference in 1% of windows."""

    # Which single fit is reported.
    state_false_alarm: float = 0.03
    """Noise may add a state above others this often, since a false one only widens their errors."""
    widest_error: float = 6.0
    """A late window has given up the signal if its ground state's error is so many times the least
    among windows that fit alike."""
    sharp: float = 150.0
    """If every gap exceeds its error by this factor, a missing state would have shown. At 100 twice
    as many closure fits are silently wrong, and at 300 the example's matrix loses its precision."""

    # What a root is.
    ordinary_gap: float = 3.0
    """Ordinary roots lie this far apart, in units of the inverse time for which they are seen. Two
    are one, or a root is a constant, only if the data rules out such a distance."""
    faint_amplitude: float = 1 / 20
    """A term with less than this share of the next amplitude may be no level. A thermal term has
    exp(-E₂ T), and no lattice is shorter than three inverse pion masses."""
    tiny_amplitude: float = 1 / 100
    """Below it a level is the less likely reading: the states of a local operator differ by 30 at
    most."""
    thermal_size: float = 4.0
    """A thermal term equals its partner at T/2 within this factor. The hadrons' interaction shifts
    the partner, and the fitted term takes up the thermal terms of higher levels."""
    resolved_mass: float = 7.0
    """A mass below so many of its errors is barely resolved, and not linear in the data."""
    well_measured: float = 30.0
    """A member of a joint fit would find an excited state on its own, if its amplitude has so many
    errors."""

    @property
    def folded_prior(self) -> float:
        """Data without a mirror image ends in the middle of a periodic lattice only if that beats
        open data by a rival's margin. Each further departure from the usual costs as much again."""
        return np.exp(-self.rival / 2)

    @property
    def doubtful_prior(self) -> float:
        """What noise makes far more often than physics counts as three unusual features: a root at
        a limit of the fit, two that coincide, or a faint state alone below others."""
        return self.unusual_prior**3


RULES = Rules()


def score(chi2: Any, parameters: Any, cut: Any = 0, prior: Any = 1.0) -> Any:
    """The arguments are numbers, or arrays with an entry for each alternative."""
    return chi2 + 2 * parameters + RULES.cut_price * cut - 2 * np.log(prior)


def probabilities(scores: ArrayLike) -> np.ndarray:
    """Return the probabilities of the alternatives, which add up to one."""
    return softmax(np.divide(scores, -2))
