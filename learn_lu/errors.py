"""The errors and warnings that users can act on."""

import contextlib
from collections.abc import Iterator, Sequence


class InputError(ValueError):
    """A mistake in data or settings. The message names the cause and the remedy."""


class NumericalWarning(RuntimeWarning):
    """A result was produced, but a solver did not converge or a map had to be split."""


class BlowUp(InputError):
    """A forecast became NaN or infinite, or its map folded beyond repair."""


class ModelError(InputError):
    """A user's model failed for one `member` of those in a call, or with None for all of them."""

    #: Known only to the loops around the call, which fill them in with `locating_errors`.
    step: int | None = None
    start: str | None = None

    def __init__(self, problem: str, remedy: str, member: int | None, members: int) -> None:
        super().__init__(problem, remedy, member, members)
        self.problem, self.remedy, self.member, self.members = problem, remedy, member, members

    def __str__(self) -> str:
        when = "" if self.step is None else f" in step {self.step}"
        when += "" if self.start is None else f" of the forecast that starts at {self.start}"
        if self.member is None and self.members > 1:
            who = f"members 0 to {self.members - 1}"
        else:
            who = f"member {self.member or 0} of the {self.members} that it was given"
        return f"{self.problem}{when}, for {who}. {self.remedy}"


class ModelBlowUp(ModelError, BlowUp):
    """A user's model gave NaN or infinity, or raised an arithmetic error."""


@contextlib.contextmanager
def locating_errors(*, step: int | None = None, starts: Sequence[str] = ()) -> Iterator[None]:
    """Tell a `ModelError` its step, or the `starts` that share its members equally."""
    try:
        yield
    except ModelError as error:
        error.step = error.step if step is None else step
        if starts:
            error.start = starts[(error.member or 0) * len(starts) // error.members]
        raise
