"""The vertices averaged over whole towers of states on both sides, as GVars.

The derivative of a posterior mean by the data is Cov(result, model) WᵀW. What that leaves of the
posterior's covariance is the model error. Part of it goes with the model errors of the ground
state's energy and overlap at each end, and all currents with that end share this part.
"""

import math
from dataclasses import replace

import numpy as np

from ..data.held_out import cross_fitted_posterior, whitener_of
from ..data.source import Source
from ..ode.linalg import gram_of, square_root, triangular_factor
from ..search.candidates import POOR_FIT
from .ends import End
from .fits import VertexFits


def averaged(
    source: Source, ends: list[End], fits: VertexFits, sign: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the vertices between the ODE's states and the model at the insertions, both times
    `sign`, and the model error of the ground states' vertex."""
    # Each end has the weights of its own fit, and the insertions their rows of the joint weights.
    first, *others = (end.towers.chi2_term for end in ends)
    terms = [first, *(term._replace(start=first.size) for term in others), fits.chi2_term]
    whitener = whitener_of(terms)
    mean, cov = fits.moments()
    # The moments are of the ends' ground states, the model, and the vertices. We keep the first,
    # which other currents share, the vertices, and the model at the insertions.
    shared = 2 * len(ends)
    stop = shared + len(whitener)
    kept = np.r_[:shared, stop : len(mean), shared + fits.chi2_term.first_row : stop]
    with_model = cov[:, shared:stop] @ whitener.T
    model_cov = whitener @ with_model[shared:stop]
    means = cross_fitted_posterior(mean[kept], with_model[kept], model_cov, terms)

    # A poor fit widens the error as the Particle Data Group does, since the model lacks something.
    widening = fits.chi2 / fits.dof if fits.Q < POOR_FIT else 1
    unexplained = (widening * cov - gram_of(with_model))[kept][:, kept]
    noise = triangular_factor(np.hstack([square_root(unexplained), means.noise]))[shared:]
    model_error = math.hypot(*noise[0])
    means = means[shared:]
    # Any multiple of the same current has the same inputs, and moves with them in proportion.
    element = means.values[0]
    known_by = np.array([abs(element) / model_error, fits.chi2])
    inputs = source.model_inputs("vertices", known_by, len(noise))
    of_ends, own = np.hsplit(noise, [shared])
    results = replace(means, noise=np.copysign(1, element) * own).gvars(fits.points, source, inputs)
    for end, slopes in zip(ends, np.hsplit(of_ends, len(ends))):
        results += end.model_inputs().combined(0, slopes)
    vertices, curve = np.split(sign * results, [-len(fits.insertions)])
    return vertices.reshape(len(ends[0].forward), -1), curve, model_error
