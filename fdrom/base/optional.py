"""Imports of the optional libraries, each with a message that says how to get it if it is missing."""

import importlib
from functools import partial
from types import ModuleType

from fdrom.base.errors import InputError


def _load(name: str, complaint: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(complaint) from error


ipopt = partial(_load, "cyipopt", "the method ipopt needs cyipopt: install IPOPT, then fdrom's extra 'ipopt'")
irksome = partial(_load, "irksome", "a `scheme` needs Irksome: install fdrom's extra 'irksome'")
slepc = partial(_load, "slepc4py.SLEPc", "eqp and rom need slepc4py on Firedrake's PETSc; the model full does not")
