import ast
import subprocess
import sys
import tomllib

import yaml
from support import ROOT

import slacc

LAYERS = {"connectivity": 1, "formats": 2, "model": 2, "study": 3}
LAYERS |= dict.fromkeys(["abide", "evaluation", "harmonizing", "patterns", "simulation"], 4)
LAYERS |= {"report": 5, "pipeline": 6, "cli": 6}


def test_imports_point_one_way():
    for package, level in LAYERS.items():
        for path in (ROOT / "slacc" / package).rglob("*.py"):
            nodes = [
                n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)
            ]
            used = {node.module.split(".")[1] for node in nodes if node.module.startswith("slacc.")}
            assert all(LAYERS.get(other, 0) < level for other in used - {package}), path


def test_the_public_names_load_no_workflow_or_plotting_library():
    heavy = {"snakemake", "nilearn", "matplotlib"}
    code = f"import sys; from slacc import *; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
    assert all(getattr(slacc, name).__doc__ for name in slacc.__all__)


def test_the_conda_environment_has_what_the_jobs_need():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = yaml.safe_load((ROOT / "envs/slacc.yaml").read_text())["dependencies"][-1]["pip"]
    assert listed == [name for name in declared if not name.startswith(("snakemake", "typer"))]
