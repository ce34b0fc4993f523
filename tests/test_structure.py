import ast
import re
import subprocess
import sys
import tomllib

import yaml
from support import ROOT

import slacc

LAYERS = {"connectivity": 1, "formats": 2, "model": 2, "study": 3, "datasets": 4, "inference": 4}
LAYERS |= {"analysis": 5, "evaluation": 6, "report": 7, "pipeline": 8, "cli": 8}


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def packages_used(path):
    names = [alias.name for node in nodes(path, ast.Import) for alias in node.names]
    names += [f"{n.module}.{alias.name}" for n in nodes(path, ast.ImportFrom) for alias in n.names]
    return {name.split(".")[1] for name in names if name.startswith("slacc.")}


def loaded_by(code, libraries):
    code = f"import sys; {code}; print(*{libraries} & set(sys.modules))"
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_imports_point_one_way():
    for package in (path.parent for path in ROOT.glob("slacc/*/__init__.py")):
        for path in package.rglob("*.py"):
            others = packages_used(path) - {package.name}
            assert all(LAYERS.get(other, 0) < LAYERS[package.name] for other in others), path


def test_only_the_model_package_touches_the_estimators_private_members():
    inside = set(ROOT.glob("slacc/model/**/*.py"))
    members = {node.attr for path in inside for node in nodes(path, ast.Attribute)}
    private = {name for name in [*members, *dir(slacc.SLACC)] if re.match("_[^_]", name)}
    for path in set(ROOT.glob("slacc/**/*.py")) - inside:
        used = {n.attr for n in nodes(path, ast.Attribute) if ast.unparse(n.value) != "self"}
        assert not used & private, path


def test_the_help_and_the_workflow_start_without_slow_libraries():
    code = "import slacc.cli, slacc.pipeline.job, slacc.pipeline.planning"
    assert loaded_by(code, {"pandas", "scipy", "sklearn"}) == []


def test_the_public_names_load_no_workflow_or_plotting_library():
    assert loaded_by("from slacc import *", {"snakemake", "nilearn", "matplotlib"}) == []
    assert all(getattr(slacc, name).__doc__ for name in slacc.__all__)


def test_the_conda_environment_has_what_the_jobs_need():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = yaml.safe_load((ROOT / "envs/slacc.yaml").read_text())["dependencies"][-1]["pip"]
    assert listed == [name for name in declared if not name.startswith(("snakemake", "typer"))]
