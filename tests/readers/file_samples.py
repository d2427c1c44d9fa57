"""One small data set, and the ways to write it down."""

import numpy as np

TIMES = np.arange(8)
_NOISE = np.random.default_rng(1).normal(size=(2, 6, 8))
SAMPLES = 3 * np.exp(-0.5 * TIMES) * (1 + 0.02 * _NOISE[0])
IMAGINARY = 1e-3 * _NOISE[1]
MEANS, ERRORS = SAMPLES.mean(axis=0), SAMPLES.std(axis=0)


def table(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def stacked(template, first_time=0, by_time=False):
    """A line for each configuration c and time t, with real part v and imaginary part i."""
    pairs = sorted(np.ndindex(SAMPLES.shape), key=lambda pair: pair[by_time])
    return "".join(
        template.format(c=100 + 10 * c, t=t + first_time, v=SAMPLES[c, t], i=IMAGINARY[c, t]) + "\n"
        for c, t in pairs
    )


def save(folder, content, name="c.dat"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def replace_line(text, number, line):
    lines = text.split("\n")
    lines[number - 1 : number] = [] if line is None else [line]
    return "\n".join(lines)


ROWS = table(SAMPLES)
STACKED = stacked("{t} {v}")
DATASET = table(["c", *row] for row in SAMPLES)


def hadrons_hdf5(path, name, results):
    """Each result is its metadata and its values, which are stored as Grid stores them."""
    import h5py

    with h5py.File(path, "w") as file:
        for index, (metadata, row) in enumerate(results):
            entry = file.create_group(f"{name}/{name}_{index}")
            entry.parent.attrs["_Grid_vector_size"] = [index + 1]
            described = entry if name == "meson" else entry.create_group("info")
            described.attrs.update({key: np.array([text], "S") for key, text in metadata.items()})
            values = row.astype(complex).view([("re", "f8"), ("im", "f8")])
            (entry if len(row) > 6 else entry.attrs)["corr"] = values
    return path
