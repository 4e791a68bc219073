"""Every private or undocumented name of Firedrake, PyOP2, TSFC, FInAT, UFL and pyadjoint that fdrom uses.

A port to another Firedrake starts with `tests/backend`, which pins the behaviour of each. This file loads nothing.
"""
