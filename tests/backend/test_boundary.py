"""Only `fdrom/backend` uses private or undocumented names of Firedrake and its libraries."""

import ast
import configparser
import re
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from processes import ROOT

BACKEND = ROOT / "fdrom" / "backend"
LIBRARIES = {"firedrake", "pyadjoint", "ufl", "pyop2", "tsfc", "finat", "FIAT", "gem", "loopy"}
PUBLIC_MODULES = {
    *("firedrake", "firedrake.adjoint", "firedrake.output", "firedrake.petsc", "firedrake.pyplot", "pyadjoint"),
    *("ufl", "ufl.algorithms", "ufl.algorithms.analysis", "ufl.classes", "ufl.core.expr", "ufl.corealg.traversal"),
    *("ufl.domain", "ufl.algorithms.check_arities", "firedrake.exceptions", "firedrake.adjoint.ufl_constraints"),
    *("pyadjoint.enlisting", "pyadjoint.reduced_functional", "pyadjoint.reduced_functional_numpy"),
    *("pyadjoint.optimization.constraints", "pyadjoint.optimization.optimization_problem"),
}
# Names without an underscore that lead to PyOP2's objects, or that Firedrake does not document.
UNDOCUMENTED = {
    *("op2", "cell_set", "node_set", "dof_dset", "measure_set", "cell_subset", "variable_layers", "topology_dm"),
    *("cell_node_map", "exterior_facet_node_map", "interior_facet_node_map", "exterior_facets", "interior_facets"),
    *("finat_element", "functionspaceimpl", "geometric_shared_data_cache", "reference_coordinates"),
    *("dat_version", "increment_dat_version", "forward_kwargs", "problem_J", "sub_idx", "prepare_recompute_component"),
}
# A plugin cannot import the backend. These are in Firedrake's API reference, and on its pyop3 branch too.
FOR_PLUGINS = {"firedrake.mesh", "finat_element", "functionspaceimpl"}
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def own_names(tree):
    """The methods, class attributes and attributes of `self` that a module defines."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.ClassDef):
            fields = [part for line in node.body if not isinstance(line, ast.FunctionDef) for part in ast.walk(line)]
            names |= {part.id for part in fields if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)}
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_on_self(node):
            names.add(node.attr)
    return names


def is_on_self(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def foreign_names(tree, inherited):
    """A private name must be the module's own, or on `self`, one of those that may be `inherited`."""
    own = own_names(tree) | NAMED_TUPLE
    for node in ast.walk(tree):
        modules, attributes, known = [], [], own
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] in LIBRARIES:
            modules, attributes, known = [node.module], [alias.name for alias in node.names], set()
        elif isinstance(node, ast.Attribute):
            attributes, known = [node.attr], inherited | own if is_on_self(node) else own
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and re.fullmatch(r"_ad_\w+", node.value):
            attributes = [node.value]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr", "delattr"):
            attributes = [name.value for name in node.args[1:2] if isinstance(name, ast.Constant)]
        yield from (name for name in modules if name.partition(".")[0] in LIBRARIES and name not in PUBLIC_MODULES)
        yield from (name for name in attributes if name in UNDOCUMENTED or (is_private(name) and name not in known))


@pytest.mark.parametrize(("folder", "allowed"), [("fdrom", set()), ("plugins", FOR_PLUGINS)])
def test_no_private_name_is_used_outside_the_backend(folder, allowed):
    paths = [path for path in (ROOT / folder).rglob("*.py") if BACKEND not in path.parents]
    trees = {str(path.relative_to(ROOT)): ast.parse(path.read_text()) for path in paths}
    inherited = set().union(*map(own_names, trees.values()))
    found = {path: set(foreign_names(tree, inherited)) - allowed for path, tree in trees.items()}
    assert trees and {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("bc._indices", "_indices"),
        ("self._ad_copy()", "_ad_copy"),
        ("getattr(dat, '_parent', dat)", "_parent"),
        ("space.node_set.size", "node_set"),
        ("from firedrake import op2", "op2"),
        ("from firedrake.mg.utils import get_level", "firedrake.mg.utils"),
        ("import gem", "gem"),
    ],
)
def test_each_way_to_a_private_name_is_found(source, name):
    assert list(foreign_names(ast.parse(source), set())) == [name]


def test_the_declared_versions_are_those_that_are_installed_and_tested():
    settings = configparser.ConfigParser()
    settings.read(ROOT / "setup.cfg")
    declared = {
        own.name: own.specifier for own in map(Requirement, settings["options.extras_require"]["firedrake"].split())
    }
    assert [name for name, versions in declared.items() if metadata.version(name) not in versions] == []
    (built,) = re.findall(r"^firedrake=(\S+)", (ROOT / "docker" / "install.sh").read_text(), re.MULTILINE)
    assert built in declared["firedrake"]
