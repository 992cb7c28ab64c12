"""The exceptions and warnings that torchpt raises, besides ValueError for bad input."""


class ConvergenceError(RuntimeError):
    """A propagation or a self-consistent solve failed for at least one member."""


class GradientError(RuntimeError):
    """A gradient was asked for that torchpt cannot give correctly."""


class AccuracyWarning(UserWarning):
    """A result was computed, but is less accurate than was asked for."""
