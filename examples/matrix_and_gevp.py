"""An LL/LS/SS matrix by the ODE method and by the GEVP, beside the exact spectrum.

python examples/matrix_and_gevp.py
"""

from simulate_oscillator import DATA_FILE, exact_spectrum

import lsqfit_ode as ode


def main() -> None:
    # The keys LL, LS, SL and SS are recognised as a matrix; other keys need srcs and keyfmt.
    data = ode.to_gvars(ode.read(DATA_FILE))

    fit = ode.initial_fit(data).refine()
    print(fit.spectrum, end="\n\n")

    gevp = ode.gevp(data, t0=1)
    print(gevp, end="\n\n")

    print(ode.compare(fit, gevp), end="\n\n")
    print(ode.compare(fit, exact_spectrum(states=2), names=("refined", "exact")))


if __name__ == "__main__":
    main()
