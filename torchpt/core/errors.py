"""The exceptions and warnings that torchpt raises, besides ValueError for bad input."""


class _OfMember(Exception):
    """A message that may concern one member of a batch, and then starts with its `name`.

    `member` is its flat index, or `None`, and `cause` is the message without the name.
    """

    def __init__(self, cause: str = "", member: int | None = None, name: str = "") -> None:
        super().__init__(f"{name}: {cause}" if name else cause)
        self.cause, self.member = cause, member


class ConvergenceError(_OfMember, RuntimeError):
    """A propagation or a self-consistent solve failed for at least one member."""


class GradientError(RuntimeError):
    """A gradient was asked for that torchpt cannot give correctly."""


class AccuracyWarning(_OfMember, UserWarning):
    """A result was computed, but is less accurate than was asked for."""


class InputWarning(_OfMember, UserWarning):
    """An input is allowed, but is probably not what was meant."""
