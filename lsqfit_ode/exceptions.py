"""What every refusal and every warning of this package derives from."""


class ODEError(ValueError):
    """A refusal. The message names the cause and the fix."""


class ODEWarning(UserWarning):
    """A result that needs a second look. The message says what to try."""
