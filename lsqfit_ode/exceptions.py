"""What every refusal and every warning of this package derives from."""

import warnings
from collections.abc import Iterable


class ODEError(ValueError):
    """A refusal. The message names the cause and the fix."""


class ODEWarning(UserWarning):
    """A result that needs a second look. The message says what to try."""


def warn_of(messages: Iterable[str]) -> None:
    """Call this from a public function: the warnings point at the line that called it."""
    for message in messages:
        warnings.warn(message, ODEWarning, stacklevel=3)
