"""The docs' examples work, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from support import REGIONS, ROOT, checked_config, save, write_study

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@each_page
def test_links_and_configs(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    for text in examples(page, "yaml"):
        assert checked_config(yaml.safe_load(text)).name


@pytest.mark.full
@each_page
def test_examples_run(page, tmp_path):
    table, correlations = write_study(tmp_path)
    save(table.head(1), tmp_path / "one-subject.tsv")
    save(table.tail(8).assign(site="new"), tmp_path / "new-site.tsv")
    for subject, matrix in zip(table["subject"], correlations, strict=True):
        (folder := tmp_path / f"xcpd/sub-{subject}/func").mkdir(parents=True)
        labelled = pd.DataFrame(matrix, REGIONS, REGIONS).reset_index(names="Node")
        save(labelled, folder / f"sub-{subject}_task-rest_relmat.tsv")
    participants = table[["site", "age"]].assign(participant_id="sub-" + table["subject"])
    save(participants, tmp_path / "xcpd/participants.tsv")

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, command in {"python": [sys.executable, "-c"], "bash": ["bash", "-ec"]}.items():
        script, env = "\n".join(examples(page, language)), os.environ | {"PATH": path}
        done = subprocess.run(
            [*command, script], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
