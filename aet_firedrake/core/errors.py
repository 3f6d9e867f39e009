"""The two ways in which a call can fail."""


class InputError(ValueError):
    """The input cannot be used. The message is one line that names the cause and the remedy."""


class SolverError(RuntimeError):
    """A linear or nonlinear solver failed."""
