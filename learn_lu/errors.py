"""The errors and warnings that users can act on."""


class InputError(ValueError):
    """A mistake in data or settings. The message names the cause and the remedy."""


class NumericalWarning(RuntimeWarning):
    """A result was produced, but a solver did not converge or a map had to be split."""


class BlowUp(InputError):
    """A forecast became NaN or infinite, or its map folded beyond repair."""
