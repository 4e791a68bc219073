"""The errors that fdrom raises."""


class FdromError(Exception):
    """The base of all of fdrom's errors."""


class InputError(FdromError, ValueError):
    """A problem, an option or a file is wrong or unsupported."""


class CallError(InputError, TypeError):
    """A call's arguments do not fit."""


class MismatchError(InputError):
    """fdrom and plain Firedrake, or a tape, disagree on a form, so no answer can be trusted."""


class SolveError(FdromError, RuntimeError):
    """The PDE could not be solved at some value of the controls."""


class SingularError(SolveError):
    """The Jacobian cannot be inverted at some state."""


class StorageError(FdromError, OSError):
    """A file could not be written."""
