"""An ordinary corrfitter script, with one line added: p0 from the ODE method.

python examples/seed_corrfitter.py
"""

import gvar as gv
import lsqfit
import numpy as np
from corrfitter import Corr2, CorrFitter
from simulate_oscillator import DATA_FILE, PERIOD, exact_spectrum

import lsqfit_ode as ode


def make_models() -> list[Corr2]:
    shared = {"dE": "dE", "tp": PERIOD, "tmin": 1, "tmax": 16}
    return [
        Corr2("LL", a="L", b="L", **shared),
        Corr2("LS", a="L", b="S", otherdata="SL", **shared),
        Corr2("SS", a="S", b="S", **shared),
    ]


def make_prior(states: int) -> gv.BufferDict:
    """Generic: it knows nothing about this system."""
    return gv.BufferDict(
        {
            "L": gv.gvar(states * ["0(2)"]),
            "S": gv.gvar(states * ["0(2)"]),
            "log(dE)": gv.log(gv.gvar(states * ["0.5(5)"])),
        }
    )


def main() -> lsqfit.nonlinear_fit:
    data = gv.dataset.avg_data(ode.read(DATA_FILE))
    models, prior = make_models(), make_prior(3)

    # This takes the place of the usual loop over 1, 2, 3, … states, each fit starting the next.
    p0 = ode.corrfitter_p0(models, data, prior)

    fit = CorrFitter(models).lsqfit(data=data, prior=prior, p0=p0, svdcut=1e-3)
    print(fit)
    print("start   ", np.cumsum(p0["dE"])[:2].round(4))
    print("fitted  ", np.cumsum(fit.p["dE"])[:2])
    print("exact   ", exact_spectrum(states=2).round(4))
    return fit


if __name__ == "__main__":
    main()
