"""The errors that fdrom raises."""


class FdromError(Exception):
    """The base of all of fdrom's errors."""


class InputError(FdromError, ValueError):
    """A problem, an option or a file is wrong or unsupported."""


class SolveError(FdromError, RuntimeError):
    """The PDE could not be solved at some value of the controls."""


class InvertedMeshError(SolveError):
    """A shape turns cells inside out, so no solve was started."""


class StorageError(FdromError, OSError):
    """A file could not be written."""
