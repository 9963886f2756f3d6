"""How a computation ended."""

import attrs


@attrs.frozen
class Status:
    """How a computation ended, and what to do about it.

    Attributes:
        ok: Whether the result is all that was asked for.
        code: A short fixed word for programs, such as "converged" or "diverged".
        message: The cause and the remedy, for people.
    """

    ok: bool
    code: str
    message: str

    def __str__(self) -> str:
        return self.message
