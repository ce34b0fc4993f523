"""The package's layers, its imports, and what it loads at the start."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter

from support import ROOT

import slacc

# A package may import only those with a lower number. The other top modules come before all.
LAYERS = {
    "connectivity": 1,
    "formats": 2,
    "model": 2,
    "checks": 3,
    "harmonizing": 4,
    "options": 5,
    "study": 6,
    "datasets": 7,
    "inference": 7,
    "output": 7,
    "evaluation": 8,
    "norms": 9,
    "report": 10,
    "analysis": 11,
    "pipeline": 12,
    "cli": 12,
}


@cache
def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.glob("slacc/**/*.py")}


def imported_by(module):
    """Return the modules of slacc that a module imports, including within its functions."""
    path = MODULES[module]
    names = {alias.name for node in nodes(path, ast.Import) for alias in node.names}
    for node in nodes(path, ast.ImportFrom):
        assert node.level == 0, f"{module} has a relative import"
        for alias in node.names:
            submodule = f"{node.module}.{alias.name}"
            names.add(submodule if submodule in MODULES else node.module)
    # The top of the package holds only the version, and loads the public names on first use.
    return (names & MODULES.keys()) - {"slacc"}


def loaded_by(code, libraries):
    code = f"import sys; {code}; print(*{libraries} & set(sys.modules))"
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_imports_point_one_way():
    for module in MODULES.keys() - {"slacc", "slacc.__main__"}:
        own = module.split(".")[1]
        for other in {name.split(".")[1] for name in imported_by(module)} - {own}:
            assert other not in LAYERS or LAYERS[other] < LAYERS.get(own, 0), (module, other)


def test_each_package_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("slacc/*/__init__.py")} <= LAYERS.keys()


def test_no_modules_import_each_other_in_a_cycle():
    graph = {module: imported_by(module) for module in MODULES}
    assert "slacc.model.state" in graph["slacc.harmonizing.estimator"]
    assert set(TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_no_module_imports_a_private_name_of_another():
    for module, path in MODULES.items():
        for node in nodes(path, ast.ImportFrom):
            private = [alias.name for alias in node.names if re.match("_[^_]", alias.name)]
            assert not (private and node.module.startswith("slacc.")), (module, private)


def test_no_module_defines_a_name_twice():
    for module, path in MODULES.items():
        names = Counter()
        for statement in ast.parse(path.read_text()).body:
            if isinstance(statement, ast.FunctionDef | ast.ClassDef):
                names[statement.name] += 1
            elif isinstance(statement, ast.Assign):
                parts = ast.walk(statement.targets[0])
                names.update(part.id for part in parts if isinstance(part, ast.Name))
        assert [name for name, count in names.items() if count > 1] == [], module


def test_only_its_own_package_touches_the_estimators_private_members():
    inside = {*ROOT.glob("slacc/harmonizing/*.py"), *ROOT.glob("slacc/model/**/*.py")}
    members = {node.attr for path in inside for node in nodes(path, ast.Attribute)}
    private = {name for name in [*members, *dir(slacc.SLACC)] if re.match("_[^_]", name)}
    assert "_state" in private
    for path in {*MODULES.values(), *ROOT.glob("workflow/**/*.py")} - inside:
        used = {n.attr for n in nodes(path, ast.Attribute) if ast.unparse(n.value) != "self"}
        # Text counts too, because getattr could use it.
        used |= {node.value for node in nodes(path, ast.Constant)}
        assert not used & private, path


def test_the_help_and_the_workflow_start_without_slow_libraries():
    code = "import slacc.cli, slacc.pipeline.planning"
    assert loaded_by(code, {"pandas", "scipy", "sklearn"}) == []


def test_the_public_names_load_no_workflow_or_plotting_library():
    assert loaded_by("from slacc import *", {"snakemake", "nilearn", "matplotlib"}) == []
    assert all(getattr(slacc, name).__doc__ for name in slacc.__all__)


def test_the_commands_start_without_scikit_learn_or_scipys_statistics():
    assert loaded_by("import slacc.cli.commands", {"sklearn", "scipy.stats"}) == []
