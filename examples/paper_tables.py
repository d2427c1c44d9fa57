"""The fake-data tables of arXiv:1907.09926, beside the paper's values.

python examples/paper_tables.py            # half a minute
python examples/paper_tables.py --limits   # also the most states for each precision: minutes
"""

import argparse
import itertools
import warnings

from paper_spectra import (
    DOUBLE_POLES,
    MULTIPLE_POLES,
    WITH_CONSTANT,
    correlators,
    deviations,
    drawn_parameters,
    structure,
    tower,
)

import lsqfit_ode as ode

AS_IN_THE_PAPER = {"weights": "diagonal", "amplitude_derivatives": True, "condition": True}

#: The paper's bounds on Δmax and δΔmax for a state that is "determined precisely".
PRECISE = (5e-9, 5e-6)

#: Title, states, period, digits, and the paper's Δmax, δΔmax and κ(M).
ACCURACY = [
    ("12 states", tower(12), 96, 32, "2e-13", "2e-10", "1e31"),
    ("12 states, 10% errors", tower(12, 0.1), 96, 32, "2e-13", "3e-11", ""),
    ("12 states, 0.1% errors", tower(12, 0.001), 96, 32, "3e-13", "2e-9", ""),
    ("14 states", tower(14), 96, 32, "2e-11", "4e-8", "1e38"),
    ("16 states", tower(16), 96, 32, "2e-4", "6e-2", "1e49"),
    ("6 states", tower(6), 96, 16, "<5e-9", "<5e-6", "1e14"),
    ("20 states", tower(20), 96, 64, "<5e-9", "<5e-6", "1e74"),
    ("constant and 3 states", WITH_CONSTANT, 48, 32, "", "", ""),
    ("poles up to quadruple", MULTIPLE_POLES, 96, 32, "1e-12", "2e-10", "1e28"),
    ("six double poles", DOUBLE_POLES, 96, 32, "<1e-9", "<1e-9", "5e30"),
]

#: By tmin: the paper's masses and amplitudes from order 8 on 12 states.
ORDER_EIGHT = {
    5: [
        ("0.04995(50)", "0.2988(31)"),
        ("0.0999(10)", "0.7000(70)"),
        ("0.2578(32)", "-0.1132(42)"),
        ("0.3955(42)", "0.7906(91)"),
        ("0.7207(52) ± 0.110(25)i", "0.055(14), -0.0293(47)"),
        ("1.502(19)", "0.672(34)"),
        ("2.109(54)", "-0.432(18)"),
    ],
    10: [
        ("0.05000(50)", "0.3000(30)"),
        ("0.1000(10)", "0.7000(70)"),
        ("0.2499(25)", "-0.0999(10)"),
        ("0.4001(40)", "0.8008(80)"),
        ("0.6361(58)", "-0.223(14)"),
        ("0.8233(45)", "0.310(23)"),
        ("1.176(58)", "-0.215(87)"),
        ("1.408(17)", "0.725(85)"),
    ],
}

#: By order: the paper's imaginary masses of the roots beyond 8 states, each ± 0.5.
NOISE_ROOTS = {
    10: "2.87 2.31",
    12: "2.96 2.58 2.21 1.80",
    14: "3.00 2.72 2.43 2.14 1.82 1.48",
    16: "3.02 2.80 2.54 2.32 2.09 1.80 1.55 1.27",
}


def fake_data(poles, period=96, digits=32):
    """The parameters of each event, and the events as the tuple (t, C)."""
    parameters = drawn_parameters(poles)
    return parameters, (range(1, period + 1), correlators(poles, parameters, period, digits))


def solve(data, **options):
    """Too low an order draws a warning, which is the point of some tables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ode.ODEWarning)
        return ode.initial_fit(data, resampled="jackknife", **options)


def show(title, header, rows):
    widths = [max(len(str(row[i])) for row in [header, *rows]) for i in range(len(header))]
    print(f"\n{title}")
    for row in [header, ["-" * width for width in widths], *rows]:
        print("  ".join(str(cell).ljust(width) for cell, width in zip(row, widths)).rstrip())


def mass_text(state):
    return f"{state.mass} ± {state.frequency}i" if state.frequency != 0 else str(state.mass)


def accuracy_table():
    rows = []
    for title, poles, period, digits, delta, delta_error, condition in ACCURACY:
        parameters, data = fake_data(poles, period, digits)
        order = sum(len(pole.coefficients) for pole in poles)
        spectrum = solve(data, order=order, **AS_IN_THE_PAPER)
        ours = [*deviations(spectrum, poles, parameters), spectrum.condition_numbers["mass"]]
        pairs = zip((f"{value:.0e}" for value in ours), (delta, delta_error, condition))
        found = " ".join(f"{count}{'o' * osc}" for count, osc in structure(spectrum))
        rows.append([title, digits, *itertools.chain(*pairs), found * (len(poles) < order)])
    parameters, data = fake_data(tower(12))
    unaided = [f"{value:.0e}" for value in deviations(solve(data), tower(12), parameters)]
    rows.append(["12 states, no options", 32, unaided[0], "", unaided[1], "", "", "", ""])
    header = ["", "digits", "Δmax", "paper", "δΔmax", "paper", "κ(M)", "paper", "multiplicities"]
    show("Largest relative deviations of values and of errors (o: oscillating)", header, rows)


def low_order_tables():
    _, data = fake_data(tower(12))
    for tmin, paper in ORDER_EIGHT.items():
        states = solve(data, order=8, tmin=tmin, **AS_IN_THE_PAPER).states
        rows = [
            [mass_text(state), mass, ", ".join(map(str, state.coefficients)), amplitude]
            for state, (mass, amplitude) in zip(states, paper)
        ]
        show(f"Order 8 on 12 states, tmin = {tmin}", ["mass", "paper", "amplitude", "paper"], rows)
    rows = []
    for order in range(8, 13):
        states = solve(data, order=order, tmin=20, **AS_IN_THE_PAPER).states
        rows.append([order, *[*map(mass_text, states[4:8]), ""][:4]])
    rows.append(["input", *(pole.mass for pole in tower(12)[4:8])])
    show("Masses 5 to 8 of 12 states, tmin = 20", ["order", 5, 6, 7, 8], rows)


def high_order_table():
    parameters, data = fake_data(tower(8))
    rows = []
    for order, paper in NOISE_ROOTS.items():
        spectrum = solve(data, order=order, **AS_IN_THE_PAPER)
        noise = sorted((abs(root.mass.imag) for root in spectrum.discarded), reverse=True)
        delta = deviations(spectrum, tower(8), parameters)[0]
        ours = " ".join(f"{value:.2f}" for value in noise)
        rows.append([order, len(spectrum.masses), f"{delta:.0e}", ours, paper])
    header = ["order", "states", "Δmax", "Im M of the discarded roots", "paper"]
    show("Too high an order on 8 states", header, rows)


def most_states(digits, start):
    """The last number of states from `start` on that comes out precisely, and its deviations."""
    best = None
    for count in itertools.count(start):
        parameters, data = fake_data(tower(count), digits=digits)
        found = deviations(solve(data), tower(count), parameters) if count <= 24 else PRECISE
        if not all(value < bound for value, bound in zip(found, PRECISE)):
            return best
        best = count, *(f"{value:.0e}" for value in found)


def limits_table():
    rows = [
        [digits, paper, *most_states(digits, paper)]
        for digits, paper in ((16, 6), (32, 14), (64, 20))
    ]
    header = ["digits", "paper", "states", "Δmax", "δΔmax"]
    show("The most states with Δmax < 5e-9 and δΔmax < 5e-6, no options", header, rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--limits", action="store_true", help="find the most states too")
    limits = parser.parse_args(arguments).limits
    accuracy_table()
    low_order_tables()
    high_order_table()
    if limits:
        limits_table()


if __name__ == "__main__":
    main()
