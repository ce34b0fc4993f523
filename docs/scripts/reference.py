"""Generate the manual's reference pages, as Markdown, from the package and its config."""

import inspect
import json
import re
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any

import typer.main
import yaml

import slacc
from slacc.causes import NOTES, STOPS
from slacc.cli import app
from slacc.pipeline.config import read_schema
from slacc.study.study import Study

ROOT = Path(__file__).parents[2]
# scikit-learn adds these to every estimator, with links into its own manual.
ROUTING_METHODS = "set_fit_request, set_score_request, set_transform_request"


def python_reference() -> str:
    """Describe each public name, and then the classes that the public functions return."""
    public = {name: getattr(slacc, name) for name in slacc.__all__}
    lines = ["| Name | Purpose |", "|---|---|"]
    for name, value in public.items():
        summary = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
        lines.append(f"| {{py:obj}}`~slacc.{name}` | {escape(summary)} |")

    lines += ["", "## Classes", ""]
    lines += [autodoc(value, f"slacc.{name}") for name, value in public.items() if is_class(value)]
    functions = {name: value for name, value in public.items() if not is_class(value)}
    lines += ["## Functions", ""]
    lines += [autodoc(value, f"slacc.{name}") for name, value in functions.items()]

    lines += ["## Returned objects", "", "The functions above return these objects.", ""]
    called = [*functions.values(), slacc.Norms.deviations]
    returned = [inspect.signature(value).return_annotation for value in called]
    for kind in dict.fromkeys(returned):
        if is_class(kind) and kind.__module__.startswith("slacc.") and kind not in public.values():
            lines.append(autodoc(kind, f"{kind.__module__}.{kind.__name__}()", kind is not Study))
    return "\n".join(lines)


def is_class(value: Any) -> bool:
    return isinstance(value, type)


def autodoc(value: Any, name: str, members: bool = True) -> str:
    """Ask Sphinx to insert the docstring of a class or a function."""
    directive = f".. auto{'class' if is_class(value) else 'function'}:: {name}"
    if is_class(value) and members:
        directive += f"\n   :members:\n   :exclude-members: {ROUTING_METHODS}"
    return f"```{{eval-rst}}\n{directive}\n```\n"


def command_reference() -> str:
    """Describe each command with its arguments and options, under the headings of its help."""
    commands = typer.main.get_command(app).commands
    lines = ["| Command | Purpose |", "|---|---|"]
    for name, command in commands.items():
        summary = " ".join(command.help.split("\n\n")[0].split())
        lines.append(f"| [`slacc {name}`](#slacc-{name}) | {escape(summary)} |")

    for name, command in commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each not in arguments and not each.hidden]
        required = [usage(each) for each in arguments + options if each.required]
        lines += ["", f"## slacc {name}", "", escape(command.help), ""]
        lines += ["```text", " ".join(["slacc", name, *required, "[OPTIONS]"]), "```", ""]
        groups: dict[str | None, list[Any]] = {None: list(arguments)}
        for option in options:
            groups.setdefault(option.rich_help_panel, []).append(option)
        for heading, parameters in groups.items():
            if heading:
                lines += [f"```{{rubric}} {heading}", "```", ""]
            lines += [describe_parameter(each, typer.Context(command)) for each in parameters]
    return "\n".join(lines)


def usage(parameter: Any) -> str:
    """Show an argument or an option as it is typed."""
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    flag = parameter.opts[0]
    if parameter.is_flag:
        return flag
    return f"{flag} {parameter.metavar or flag.removeprefix('--').upper().replace('-', '_')}"


def describe_parameter(parameter: Any, context: typer.Context) -> str:
    text = escape(parameter.help or "")
    # Versions of Typer store the choices differently, but all of them print a|b|c in the help.
    if choices := re.search(r"[\w+-]+(\|[\w+-]+)+", parameter.get_help_record(context)[0]):
        text += " The choices are `" + choices[0].replace("|", "`, `") + "`."
    if parameter.default and not parameter.required:
        text += f" The default is `{plain(parameter.default)}`."
    return f"`{usage(parameter)}`\n: {text}\n"


def plain(value: Any) -> Any:
    return value.value if isinstance(value, Enum) else value


def config_reference() -> str:
    """Describe each setting by its comment and default in config.yaml, and by the schema."""
    text = (ROOT / "config/config.yaml").read_text()
    schema = read_schema(ROOT / "workflow/schemas/config.schema.yaml")
    entries = config_entries(yaml.compose(text), schema, text.splitlines(), prefix="")
    return "\n".join(["## General settings\n", *entries])


def config_entries(node: Any, schema: Any, lines: list[str], prefix: str) -> Iterator[str]:
    """Describe the settings of one section, and then the sections within it."""
    sections = []
    for key, value in node.value:
        name = prefix + key.value
        rules = schema["properties"][key.value]
        comment = escape(comment_on(key.start_mark.line, lines))
        comment = re.sub(r"docs/([\w-]+\.md)", r"[](../\1)", comment)
        if isinstance(value, yaml.MappingNode) and "properties" in rules:
            sections.append(f"{'#' * (2 + name.count('.'))} {name}\n\n{comment}\n")
            sections += config_entries(value, rules, lines, prefix=f"{name}.")
        else:
            default = value.value
            if not isinstance(value, yaml.ScalarNode):
                default = json.dumps(yaml.safe_load(yaml.serialize(value))).replace('"', "")
            yield f"`{name}`\n: {comment}\n\n  Default: `{default}`. Allowed: {allowed(rules)}.\n"
    yield from sections


def comment_on(number: int, lines: list[str]) -> str:
    """Join the comment above a line of YAML with the comment at its end."""
    parts = [lines[number].partition(" # ")[2]]
    for line in reversed(lines[:number]):
        if not line.lstrip().startswith("#"):
            break
        parts.insert(0, line.lstrip(" #"))
    return " ".join(parts).strip()


TYPE_NAMES = {
    "array": "a list",
    "boolean": "`true` or `false`",
    "integer": "an integer",
    "null": "`null`",
    "number": "a number",
    "object": "a mapping",
    "string": "text",
}
BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}


def allowed(rules: dict[str, Any]) -> str:
    """Say in words which values a part of the schema accepts."""
    if "enum" in rules:
        return ", ".join("`null`" if each is None else f"`{each}`" for each in rules["enum"])
    kinds = rules["type"] if isinstance(rules["type"], list) else [rules["type"]]
    bounds = [f"{words} {rules[key]}" for key, words in BOUNDS.items() if key in rules]
    names = []
    for kind in kinds:
        name = TYPE_NAMES[kind]
        if bounds and kind in ("integer", "number"):
            name += f" ({' and '.join(bounds)})"
        if kind == "array" and "enum" in rules.get("items", {}):
            name += f" of {allowed(rules['items'])}"
        names.append(name)
    return " or ".join(names)


def escape(text: str) -> str:
    """Keep Markdown from interpreting plain text, except for code between backticks."""
    parts = text.split("`")
    parts[::2] = [re.sub(r"([\\*_<>{}\[\]|])", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)


def with_causes(page: str) -> str:
    """Rewrite the two tables that end docs/warnings.md, from the package's table of causes."""
    lines = ["## Stops", "", "| `--allow` | What was found | Remedy |", "|---|---|---|"]
    for name, cause in STOPS.items():
        entry = f"`{name}={cause.names}`" if cause.names else f"`{name}`"
        lines.append(f"| {entry} | {cause.found} | {cause.response} |")
    lines += ["", "## Notes", "", "| What was found | What slacc does |", "|---|---|"]
    lines += [f"| {cause.found} | {cause.response} |" for cause in NOTES.values()]
    return page.partition("## Stops")[0] + "\n".join(lines) + "\n"


PAGES = {
    "reference/python": python_reference,
    "reference/commands": command_reference,
    "reference/config": config_reference,
}

if __name__ == "__main__":
    path = ROOT / "docs/warnings.md"
    path.write_text(with_causes(path.read_text("utf-8")), "utf-8")
