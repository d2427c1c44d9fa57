"""An average at times that its table does not hold."""

import gvar as gv
import numpy as np
import pytest
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode


def staggered(times, tp):
    normal = exponentials(times, [0.4], [1], tp)
    return normal + exponentials(times, [0.3], [0.8], tp, oscillating=True)


@pytest.mark.parametrize("method", ["towers", "windows"])
@pytest.mark.parametrize(
    ("tp", "times"), [(None, [4.3, 6.5, 7.4, 19.3, 20, 21, 26.2, 41]), (20, [4.3, 7.4, 14.8])]
)
def test_each_state_is_followed_off_the_grid_and_beyond_it(method, tp, times):
    size = exponentials(range(20), [0.3], [1], tp)
    average = ode.model_average(noisy(staggered(range(20), tp), size=size), tp=tp, method=method)
    stored = ode.ModelAverage.from_dict(gv.loads(gv.dumps(average.to_dict())))
    exact = staggered(times, tp)
    for result in (average, stored):
        assert max(map(pull, result(times), exact)) < 3
        assert (gv.sdev(result(times)) < 0.1 * np.abs(exact)).all()


def test_a_time_that_hangs_on_unreported_states_is_refused():
    mean = exponentials(range(32), [0.4, 0.9, 1.5], [1, 1, 2], 32)
    mean += exponentials(range(32), [0.55, 1.1], [0.8, 1], 32, oscillating=True)
    average = ode.model_average(noisy(mean, size=exponentials(range(32), [0.3], [1], 32)), tp=32)
    assert pull(average(5), mean[5]) < 3
    with pytest.raises(ode.ODEError, match="states that it does not report"):
        average(0.7)


def test_a_spline_less_precise_than_the_data_is_refused():
    samples = noisy(exponentials(range(22), [0.2, 0.5, 1.1], [1, 2, 2]), 1e-5)
    filtered = ode.filter_states(samples, [0.2], tp=None)
    spectrum, average = ode.initial_fit(filtered), ode.model_average(filtered)
    assert pull(average(17.5), spectrum(17.5).mean) < 2
    with pytest.raises(ode.ODEError, match="give those times"):
        average(5.5)
