"""From lines of text to a table of numbers: separators, decimal commas, exponents, long digits."""

import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from ..exceptions import ODEError
from ..ode.linalg import all_finite


@dataclass(frozen=True)
class Table:
    """A table holds numbers, and where they came from."""

    numbers: np.ndarray
    """They are doubles, row × column."""
    cells: np.ndarray
    """These are handed out. They may be complex, or decimal strings where doubles lose digits."""
    lines: np.ndarray
    """They place each row in the file, counted from 1."""
    names: Sequence[str] = ()
    """They come from the header, if there is one."""
    unit: str = "line"

    @property
    def width(self) -> int:
        return self.numbers.shape[1]

    def __getitem__(self, columns: int | list[int]) -> np.ndarray:
        return self.numbers[:, columns]

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def named(self, header: list[str]) -> "Table":
        """Columns beyond the end of a header are called "?"."""
        return replace(self, names=header and (header + ["?"] * self.width)[: self.width])

    def names_of(self, columns: list[int]) -> list[str]:
        """There are none without a header."""
        return [self.names[column] for column in columns if self.names]

    def take(self, rows: np.ndarray | list[int] | slice) -> "Table":
        return replace(
            self, numbers=self.numbers[rows], cells=self.cells[rows], lines=self.lines[rows]
        )


DOUBLE_DIGITS = 20
"""Up to here, digits are taken for those of a printed double: numpy.savetxt writes 19."""

DECIMAL = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,6})?")
_FORTRAN_LETTER = re.compile(r"(?<=[0-9.])[dDqQ](?=[-+]?[0-9])")
# Fortran drops the letter to make room for a third digit: 0.1234-100.
_FORTRAN_BARE = re.compile(r"(\.[0-9]++)([-+][0-9]{3})(?![\w.])")
_COMMA_NUMBER = re.compile(r"[-+]?[0-9]++(?:,[0-9]++)?(?:[eEdD][-+]?[0-9]++)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity|n/?a|null|none|\*+|#.*)", re.IGNORECASE)
_QUOTED = re.compile(r'"([^"\n]*+)"')
_UNSIGNED = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?[0-9]{1,6})?"
_NUMBER = re.compile(rf"{DECIMAL.pattern}|[-+]?{_UNSIGNED}[-+]{_UNSIGNED}j")
# Each spelling ends in three groups: the real part, the signs, and the size of the imaginary part.
_COMPLEX_SPELLINGS = re.compile(
    rf"""(?<![^\s,;|"\[(])(?:
        # (a,b)
        \([ ]*+ ([-+]?{_UNSIGNED}) [ ]*+,[ ]*+ ([-+]?) ({_UNSIGNED}) [ ]*+\)
        # a+bj, (a + bi)
      | (?P<open>\([ ]*+)? ([-+]?{_UNSIGNED}) ([ ][-+][ ]|\+-|[-+]) ({_UNSIGNED})
        (?:[jJiI]|im|\*I) (?(open)[ ]*+\))
        # a+i(b)
      | ([-+]?{_UNSIGNED}) ([ ]?[-+][ ]?[iI]\*?\([ ]*+[-+]?) ({_UNSIGNED}) [ ]*+\)
        # bj
      | () ([-+]?) ({_UNSIGNED})j
    )(?![^\s,;|"\])])""",
    re.VERBOSE,
)
_WHOLE_PAIR = re.compile(r"\([-0-9 ]+,[-0-9 ]+\)")
_WHOLE_LINE = re.compile("^.*", re.MULTILINE)
_SHAPES = bytes.maketrans(b"123456789E+", b"000000000e-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or DECIMAL.fullmatch(_with_e_exponents(cell)))


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number, or what programs write where they have none."""
    return is_number(cell) or bool(_NOT_FINITE.fullmatch(cell))


def spread(rows: Sequence[str]) -> list[str]:
    """Return a sample of the rows: the first 8, and about 16 spread over the rest."""
    return [*rows[:8], *rows[8 :: max((len(rows) - 8) // 16, 1)]]


def unbracketed(row: str) -> str:
    return row[1:-1].strip() if row[:1] + row[-1:] in ("[]", "()") else row


def with_python_complex(text: str) -> str:
    """Spell `(re,im)`, `(a+bj)`, `a + bi`, `a+i(b)` and the like as one cell `a+bj`."""
    # A search that starts with a literal is many times faster than one for a set of them.
    if " )" not in text and not any(re.search(f"[{end}](?<=[0-9.*].)", text) for end in ")jJiI"):
        return text

    def spelled(match: re.Match[str]) -> str:
        *_, real, signs, size = (part for part in match.groups() if part is not None)
        line = _WHOLE_LINE.match(text, match.start())
        if line and (not real or _WHOLE_PAIR.fullmatch(match[0])):
            # "(0,1)" or "3j" before real numbers is a key.
            rest = line[0].removeprefix(match[0])
            if rest.strip() and not _COMPLEX_SPELLINGS.search(rest):
                return match[0]
        return f"{real or 0}{'-' if signs.count('-') == 1 else '+'}{size}j"

    return _COMPLEX_SPELLINGS.sub(spelled, text)


def _with_e_exponents(text: str) -> str:
    return _FORTRAN_BARE.sub(r"\1e\2", _FORTRAN_LETTER.sub("e", text))


def excerpt(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


def find_separator(sample: list[str]) -> str | None:
    """Return the separator of some typical rows; None stands for spaces and tabs."""
    for separator in ";|":
        if 2 * sum(separator in row for row in sample) > len(sample):
            return separator
    with_commas = [row for row in sample if "," in _QUOTED.sub("x", row).rstrip(", \t")]
    if not with_commas:
        return None
    if all(map(_COMMA_NUMBER.fullmatch, sample)):
        # "0,512" is one number, unless the part before the comma counts the rows.
        counts = [row.partition(",")[0] for row in sample[:3]]
        return "," if counts in (["0", "1", "2"], ["1", "2", "3"]) else None
    decimal = sum(
        all(_COMMA_NUMBER.fullmatch(cell) for cell in row.split() if "," in cell)
        for row in with_commas
    )
    return None if 2 * decimal > len(with_commas) or 2 * len(with_commas) < len(sample) else ","


def split_cells(row: str, separator: str | None) -> list[str]:
    """Return the cells of one row, without quotes and without empty cells at its end."""
    row = _QUOTED.sub(lambda quoted: quoted[1].replace(separator or " ", "_"), row)
    if separator is None:
        return row.rstrip(",; \t").split()
    return [cell.strip() for cell in row.rstrip(separator + " \t").split(separator)]


def parse_rows(rows: Sequence[str], lines: np.ndarray, separator: str | None) -> Table:
    """Parse rows that should hold equally many numbers. Each attempt is slower than the last."""
    numbers = _plain_doubles(rows, separator)
    if numbers is None:
        rows = _with_python_spelling(rows, lines, separator)
        numbers = _plain_doubles(rows, separator)
    if numbers is not None:
        return Table(numbers, numbers, lines)

    cells = _checked_cells(rows, lines, separator)
    if "j" in "".join(rows):
        require_finite(values := cells.astype(complex), lines)
        return Table(values.real, values, lines)
    numbers = cells.astype(float)
    return Table(numbers, numbers if all(map(_fits_a_double, cells.flat)) else cells, lines)


def require_finite(values: np.ndarray, lines: np.ndarray) -> None:
    """Complex numbers cannot stay decimal strings."""
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise ODEError(
            f"line {lines[finite.argmin()]}: a number is beyond the range of complex doubles: "
            "correct it, or rescale the data"
        )


def _plain_doubles(rows: Sequence[str], separator: str | None) -> np.ndarray | None:
    """There are none unless NumPy reads every row, and no number can have lost digits."""
    # With every digit made a 0, long runs of digits and long exponents are found quickly.
    shapes = "\n".join(rows).encode().translate(_SHAPES, b".")
    if rows[0].strip() and b"0" * (DOUBLE_DIGITS + 1) not in shapes and b"e-000" not in shapes:
        with suppress(ValueError):
            numbers = np.loadtxt(rows, delimiter=separator, comments=None, ndmin=2)
            if len(numbers) == len(rows) and all_finite(numbers):
                return numbers
    return None


def _with_python_spelling(
    rows: Sequence[str], lines: np.ndarray, separator: str | None
) -> list[str]:
    # Empty columns to the left of a table are layout; an empty cell in only some rows is not.
    margin = min(len(row) - len(row.lstrip(separator or "")) for row in rows)
    text = "\n".join(row[margin:].rstrip((separator or ",;") + " \t") for row in rows)
    if separator == ",":
        with_commas = [cell for cell in _QUOTED.findall(text) if "," in cell]
        if with_commas and all(map(_THOUSANDS.fullmatch, with_commas)):
            raise _ambiguous_comma(f'"{with_commas[0]}"', text, lines)
        text = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "."), text)
    elif "," in text and "." in text:
        raise _ambiguous_comma(min(",.", key=text.count), text, lines)
    else:
        text = text.replace(",", ".").replace('"', "")
    return _with_e_exponents(text).split("\n")


def _ambiguous_comma(part: str, text: str, lines: np.ndarray) -> ODEError:
    line = lines[text.count("\n", 0, text.index(part))]
    return ODEError(
        f"line {line}: a comma or point here may mark decimals, thousands or a new cell: "
        "use one decimal mark and one separator throughout, and no thousands separators"
    )


def _fits_a_double(cell: str) -> bool:
    digits = cell.lower().partition("e")[0].replace(".", "").strip("+-0")
    in_range = sys.float_info.min <= abs(float(cell)) < np.inf
    return not digits or (in_range and len(digits) <= DOUBLE_DIGITS)


def _checked_cells(rows: Sequence[str], lines: np.ndarray, separator: str | None) -> np.ndarray:
    """Return the cells as strings, or refuse the first row that is no row of the table."""
    cells = [[cell.strip() for cell in row.split(separator)] for row in rows]
    width = mode(map(len, cells))
    for row, line in zip(cells, lines):
        for column, cell in enumerate(row, 1):
            if not _NUMBER.fullmatch(cell):
                shown = excerpt(cell) if cell else "an empty cell"
                raise ODEError(
                    f"line {line}: {shown} in place {column} is not a finite number: "
                    "correct it, or put # before the line to leave it out"
                )
        if len(row) != width or not row:
            cut = ", so the file may be cut off" if line == lines[-1] and len(row) < width else ""
            raise ODEError(
                f"line {line} has {len(row)} numbers where other rows have {width}{cut}: "
                "complete it, or put # before the line to leave it out"
            )
    return np.array(cells, dtype=object)


LOST_DIGITS = 3
"""A number of free length that is so much shorter than the others was probably cut."""


def check_last_number(
    rows: list[str], line: int, separator: str | None, warnings: list[str]
) -> None:
    """Refuse a last row, with no line end, whose last number looks like the start of one."""
    *earlier, last = (row.split(separator)[-1].strip().lower() for row in rows[-50:])
    if len(earlier) < 2 or not all(re.search("[.,]", cell) for cell in earlier):
        return
    tails = [re.split("[.,]", cell)[-1] for cell in earlier]
    missing = np.char.str_len(tails) - len("".join(re.split("[.,]", last)[1:]))
    if all(re.search("[ed]", cell) for cell in tails):
        exponent = re.search("[ed][-+]?([0-9]*)", last)
        shortest = min(len(re.split("[ed][-+]?", cell)[-1]) for cell in tails)
        # %g also drops the exponent, but only from numbers that then start with a zero.
        cut = len(exponent[1]) < min(shortest, 2) if exponent else last.lstrip("-")[:4] != "0.00"
    else:
        # Only a fixed format keeps zeros at the end; others vary in length by a digit or two.
        fixed = not np.ptp(missing) and any(cell.endswith("0") for cell in tails)
        cut = min(missing) >= (1 if fixed else LOST_DIGITS)
    message = (
        f"line {line} stops at {excerpt(last)}, which is shorter than the numbers above it, "
        "so the file seems cut off: copy it again, or add a line end if the number is whole"
    )
    if cut:
        raise ODEError(message)
    if np.median(missing) >= LOST_DIGITS:
        warnings.append(message)
