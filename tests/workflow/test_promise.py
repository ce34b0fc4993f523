"""What a release has offered stays: lines are added to the record, and never taken out."""

import inspect
import re
from enum import EnumType
from typing import get_args, get_type_hints

import pytest
import yaml
from support import ROOT, assert_promised
from typer.main import get_command

import slacc
from slacc.cli import arguments
from slacc.pipeline.config import read_schema


def signature(name, function):
    yield f"python {name}"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        default = " required" if each.default is each.empty else f" = {each.default!r}"
        yield f"python {name}({each.name}){position}{default}"


def python():
    for name in slacc.__all__:
        item = getattr(slacc, name)
        if isinstance(item, type) and issubclass(item, Warning):
            yield f"python {name}"
            continue
        yield from signature(name, item)
        for member, value in vars(item).items() if isinstance(item, type) else ():
            if inspect.isfunction(value) and not member.startswith("_"):
                yield from signature(f"{name}.{member}", value)
    study = slacc.simulate(40, random_state=0)
    model = slacc.SLACC(2).fit(study.connectomes, sites=study.sites)
    yield from (f"python SLACC.{name}" for name in dir(model) if re.fullmatch(r"[a-z]\w*_", name))
    yield from (f"python simulate().{name}" for name in vars(study))


def flags():
    for name, command in get_command(arguments.app).commands.items():
        yield f"command {name}"
        types = get_type_hints(getattr(arguments, name.replace("-", "_")))
        for each in command.params:
            for flag in (flag for flag in each.opts if flag.startswith("--")):
                yield f"command {name} {flag}{' required' * each.required}"
                if default := getattr(each.default, "value", each.default):
                    yield f"command {name} {flag} = {default}"
                kind = types.get(each.name)
                for choices in (kind, *get_args(kind)):
                    if isinstance(choices, EnumType):
                        yield from (f"command {name} {flag} {one.value}" for one in choices)


def settings(values=None, schema=None, path=""):
    if values is None:
        values = yaml.safe_load((ROOT / "config/config.yaml").read_text())
        schema = read_schema(ROOT / "workflow/schemas/config.schema.yaml")
    for key, value in values.items():
        part, name = schema.get("properties", {}).get(key, {}), f"{path}{key}"
        if isinstance(value, dict):
            yield from settings(value, part, f"{name}.")
            continue
        # A list's default may gain an entry.
        defaults = value if isinstance(value, list) else [value]
        yield from [f"config {name}", *(f"config {name} = {each!r}" for each in defaults)]
        yield from (f"config {name} {each}" for each in part.get("items", part).get("enum", ()))


def files(results):
    """Of a run on `small_config`, with each table's columns."""
    for path in results.rglob("*.*"):
        name = path.relative_to(results).as_posix()
        if re.match(r"(logs|work|figures/stable)/|.*/\.|harmonized/.*/(?!subjects.tsv)", name):
            continue
        yield f"file {name}"
        if path.suffix == ".tsv":
            header = path.read_text().partition("\n")[0].split("\t")
            yield from (f"file {name} {each}" for each in header if "pattern_S" not in each)
    for line in (results / "summary.tsv").read_text().splitlines()[1:]:
        _, method, _, metric, _ = line.split("\t")
        if not metric.startswith("written_largest_change:"):  # it names a scan
            yield f"file summary.tsv {method} {metric}"


@pytest.mark.parametrize(
    ("kind", "offer"), [("python", python), ("command", flags), ("config", settings)]
)
def test_the_interface_is_the_recorded_one(kind, offer):
    assert_promised(kind, offer())


@pytest.mark.xdist_group("study")
def test_the_output_files_are_the_recorded_ones(finished):
    assert_promised("file", files(finished[0] / "results/study"))
