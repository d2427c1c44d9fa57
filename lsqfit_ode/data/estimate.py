"""Numbers with the modes of their errors, and the one way from those to GVars."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..ode.linalg import gram_of
from .inputs import Inputs, fresh_noise, linear_gvars
from .points import Points
from .source import Source


@dataclass(frozen=True)
class Estimate:
    """x = values + jacobian × (the error of the points) + noise × (independent unit normals).

    Every array has a row for each number, so that `matrix @ estimate` and `estimate[rows]` are
    estimates too.
    """

    values: np.ndarray
    jacobian: np.ndarray
    """It is laid out as number × point."""
    noise: np.ndarray
    """These errors (number × mode) are not the data's, but those of an SVD cut or a prior."""
    fluctuations: np.ndarray | None = None
    """These derivatives by the inputs of the chain (number × sample) replace those that the
    Jacobian gives. Cross-fitting and resampling find them sample by sample."""

    __array_ufunc__ = None  # So numpy leaves `matrix @ estimate` to this class.

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Apply a linear function that acts on the first axis of an array."""
        fluctuations = None if self.fluctuations is None else linear(self.fluctuations)
        return replace(
            self,
            values=linear(self.values),
            jacobian=linear(self.jacobian),
            noise=linear(self.noise),
            fluctuations=fluctuations,
        )

    def __rmatmul__(self, matrix: np.ndarray) -> Self:
        return self.mapped(matrix.dot)

    def __getitem__(self, rows: Any) -> Self:
        return self.mapped(lambda array: array[rows])

    def with_noise(self, *more: np.ndarray) -> Self:
        """Return the estimate with further modes, which follow those that it has."""
        return replace(self, noise=np.column_stack([self.noise, *more]))

    def gvars(self, points: Points, source: Source, inputs: Inputs | None = None) -> np.ndarray:
        """The results are correlated with the data of `source`, from which the `points` come.

        The leading `inputs` are the unit normals of the noise. Without them it is left out.
        """
        point, slot = np.nonzero(points.weight)
        by_entry = self.jacobian[:, point] * points.weight[point, slot]
        gvars = replace(self, jacobian=by_entry).tied(source, points.index[point, slot])
        if inputs is None:
            return gvars
        unused = inputs.origin.count - self.noise.shape[1]
        return gvars + inputs.combined(0, np.pad(self.noise, ((0, 0), (0, unused))))

    def tied(self, source: Source, entries: np.ndarray) -> np.ndarray:
        """Return GVars without the noise, where the points are these entries of the data itself."""
        data = source.measurements
        chain = source.inputs
        by_sample = self.fluctuations
        if chain is not None and not data.partial_cov:
            if by_sample is None:
                by_sample = self.jacobian @ data.fluctuations[entries]
            return chain.combined(self.values, by_sample)
        # Exact data has no such entries, but the results still belong to its factory.
        causes = source.gvars[entries if len(entries) else [0]]
        gvars = linear_gvars(self.values, self.jacobian, causes)
        if chain is None or by_sample is None:
            return gvars
        excess = by_sample - self.jacobian @ data.fluctuations[entries]
        return gvars + chain.combined(0, excess)


def data_for_lsqfit(
    seen: Estimate, across: np.ndarray, points: Points, source: Source, inputs: Inputs | None = None
) -> np.ndarray:
    """Return the points as GVars, by channel and then by rising time.

    lsqfit takes both weights and errors from one covariance. Where our weights are not the inverse
    of the data's, the points are `seen` with the data's own errors in the directions that move the
    parameters. `across` (point × mode) adds the covariance of the weights in all others. A plain χ²
    fit then has our minimum and our errors, correlated with the data.
    """
    order = np.concatenate(points.axis.members)
    gvars = seen[order].gvars(points, source, inputs)
    if not across.size:
        return gvars
    return gvars + fresh_noise(gram_of(across[order]), source.cov)
