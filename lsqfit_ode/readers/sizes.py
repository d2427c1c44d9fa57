"""Refusals of files beyond the package's limits."""

from .. import limits
from ..exceptions import ODEError


def check_bytes(count: int, what: str) -> None:
    if count > limits.MAX_FILE_BYTES:
        raise ODEError(
            f"{what} exceeds the limit of {limits.MAX_FILE_BYTES:,} bytes: "
            "save the correlators that you need in a file of their own"
        )


def check_values(count: int) -> None:
    if count > limits.MAX_VALUES:
        raise ODEError(
            f"the file exceeds the limit of {limits.MAX_VALUES:,} numbers: "
            "select fewer correlators with keys (--key), or bin the configurations"
        )


def check_times(count: int) -> None:
    if count > limits.MAX_TIMES:
        raise ODEError(
            f"{count} time slices exceed the limit of {limits.MAX_TIMES}: if configurations were "
            "taken for times, set layout (--layout) or add a column of times"
        )
