"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from support import REGIONS, ROOT, checked_config, save, write_study
from typer.testing import CliRunner

import slacc
from slacc.causes import CAUSES
from slacc.cli import app

DOCS = ROOT / "docs"
TUTORIAL = DOCS / "tutorial.md"
MANUAL = sorted([*DOCS.glob("*.md"), *DOCS.glob("reference/*.md")])
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "config/README.md", *MANUAL]


def name_of(page):
    return str(page.relative_to(ROOT))


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def run_examples(page, folder):
    """Run a page's shell examples and then its Python examples, and return what they print."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = ""
    for language, command in {"bash": ["bash", "-ec"], "python": [sys.executable, "-c"]}.items():
        script = "\n".join(examples(page, language))
        done = subprocess.run(
            [*command, script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    return printed


@pytest.fixture(scope="module")
def reference():
    """The generated text of each reference page."""
    pages = runpy.run_path(str(DOCS / "scripts/reference.py"))["PAGES"]
    return {Path(page).name: generate() for page, generate in pages.items()}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_configs(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            assert anchor in anchors(path)
    for text in examples(page, "yaml"):
        assert checked_config(yaml.safe_load(text)).name


def test_the_front_page_lists_every_page():
    index = DOCS / "index.md"
    listed = re.findall(r"^\| \[.+?\]\((.+?)\)", index.read_text(), re.MULTILINE)
    assert sorted([index, *(DOCS / page for page in listed)]) == MANUAL


def test_the_page_of_stops_and_notes_follows_the_table_of_causes():
    page = (DOCS / "warnings.md").read_text()
    assert runpy.run_path(str(DOCS / "scripts/reference.py"))["with_causes"](page) == page


def test_each_cause_of_the_table_is_found_by_some_check():
    files = (path for path in ROOT.glob("slacc/**/*.py") if path.name != "causes.py")
    source = "".join(path.read_text() for path in files)
    assert [name for name in CAUSES if f'"{name}"' not in source] == []


def test_the_reference_has_every_public_name(reference):
    documented = re.findall(r"^\.\. auto\w+:: slacc\.(\w+)$", reference["python"], re.MULTILINE)
    assert sorted(documented) == sorted(slacc.__all__)


def test_the_reference_has_every_option_that_the_help_shows(reference):
    sections = reference["commands"].split("\n## slacc ")[1:]
    assert len(sections) == len(app.registered_commands)
    for section in sections:
        shown = CliRunner().invoke(app, [section.split()[0], "--help"]).output
        flags = re.findall(r"^  (--[\w-]+)", shown, re.MULTILINE)
        described = re.findall(r"^`(--[\w-]+).*\n: \S", section, re.MULTILINE)
        assert flags
        assert sorted(described) == sorted(flags)


def test_the_reference_explains_every_setting_and_gives_its_default(reference):
    defaults = yaml.safe_load((ROOT / "config/config.yaml").read_text())
    entries = re.findall(
        r"^`(.+)`\n: \S.*\n\n  Default: `(.*?)`", reference["config"], re.MULTILINE
    )
    described = {name: yaml.safe_load(default) for name, default in entries}
    assert pd.json_normalize(described).to_dict() == pd.json_normalize(defaults).to_dict()


@pytest.mark.full
@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL], ids=name_of)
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

    run_examples(page, tmp_path)
