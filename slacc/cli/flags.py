"""Turn the dataclasses of `slacc.options` into flags, and show them under headings in the help."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import Field, fields, is_dataclass
from enum import Enum, StrEnum
from functools import wraps
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from slacc.options import Heading

Command = Callable[..., None]

# The brackets around an option's choices differ between versions of Typer.
_CHOICES = re.compile(r"[\[<{]([\w+-]+(?:\|[\w+-]+)+)[\]>}]")


def with_flags(*, omit: Sequence[str] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each field of its parameters that are dataclasses of options.

    The command still receives the dataclasses. The fields named in `omit` get no flag.
    """

    def decorate(command: Command) -> Command:
        groups: dict[str, Any] = {}
        parameters = []
        for parameter in inspect.signature(command, eval_str=True).parameters.values():
            if is_dataclass(parameter.annotation):
                groups[parameter.name] = parameter.annotation
            else:
                parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
        options = [each for group in groups.values() for each in fields(group)]
        options.sort(key=lambda each: list(Heading).index(each.metadata["heading"]))
        parameters += [_flag(each) for each in options if each.name not in omit]

        @wraps(command)
        def gathering(**given: Any) -> None:
            gathered = {name: _gather(group, given) for name, group in groups.items()}
            command(**given, **gathered)

        gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gathering.__annotations__ = {each.name: each.annotation for each in parameters}
        return gathering

    return decorate


class GroupedCommand(TyperCommand):
    """A command whose plain help has headings.

    Typer shows headings only through Rich, which is slow to import and reads brackets as markup.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            record = parameter.get_help_record(ctx)
            if record is None:
                continue
            heading = getattr(parameter, "rich_help_panel", None) or Heading.OTHER
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            sections.setdefault(heading, []).append(_with_choices_in_text(*record))
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=min(30, formatter.width // 3))


def _with_choices_in_text(term: str, text: str) -> tuple[str, str]:
    """Move an option's choices into its description, where a long list can wrap."""
    if match := _CHOICES.search(term):
        return term.replace(match[0], "CHOICE"), f"{text}  [choices: {match[1].replace('|', ', ')}]"
    return term, text


def _flag(option: Field[Any]) -> inspect.Parameter:
    """Make the parameter from which Typer builds an option's flag."""
    kind: Any = option.type
    default = option.default
    if choices := option.metadata["choices"]:
        kind = _enumeration(option.name, choices)
    elif kind == Sequence[str]:
        kind = list[str] | None
        default = None
    name = option.metadata["flag"] or "--" + option.name.replace("_", "-")
    flag = Option(name, help=option.metadata["help"], rich_help_panel=option.metadata["heading"])
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, flag],
    )


def _enumeration(name: str, choices: Sequence[str]) -> Any:
    """List choices in the only way that every supported version of Typer accepts."""
    return StrEnum(name, {choice: choice for choice in choices})


def _gather(group: Any, given: dict[str, Any]) -> Any:
    """Take the options of one dataclass out of `given`, and make that dataclass."""
    values = {}
    for option in fields(group):
        value = given.pop(option.name, None)
        if value is not None:
            values[option.name] = value.value if isinstance(value, Enum) else value
    return group(**values)
