"""Turn a dataclass of options into a command's flags."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import Field, fields, is_dataclass
from enum import Enum, StrEnum
from functools import wraps
from typing import Annotated, Any

from typer import Option

Command = Callable[..., None]


def with_flags(*, omit: Sequence[str] = ()) -> Callable[[Command], Command]:
    """A parameter whose type is a dataclass of options becomes a flag for each, but for `omit`."""

    def decorate(command: Command) -> Command:
        parameters = inspect.signature(command, eval_str=True).parameters.values()
        groups: dict[str, Any] = {
            each.name: each.annotation for each in parameters if is_dataclass(each.annotation)
        }

        def flat() -> Iterator[inspect.Parameter]:
            for parameter in parameters:
                if parameter.name in groups:
                    options = fields(parameter.annotation)
                    yield from (_flag(each) for each in options if each.name not in omit)
                else:
                    yield parameter.replace(kind=parameter.KEYWORD_ONLY)

        @wraps(command)
        def gathering(**given: Any) -> None:
            gathered = {name: _gather(group, given) for name, group in groups.items()}
            command(**given, **gathered)

        signature = inspect.Signature(list(flat()))
        gathering.__signature__ = signature  # type: ignore[attr-defined]
        gathering.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
        return gathering

    return decorate


def _flag(option: Field[Any]) -> inspect.Parameter:
    kind: Any = option.type
    default = option.default
    if choices := option.metadata["choices"]:
        kind = _enumeration(option.name, choices)
    elif kind == Sequence[str]:
        kind, default = list[str] | None, None
    name = option.metadata["flag"] or "--" + option.name.replace("_", "-")
    annotation = Annotated[kind, Option(name, help=option.metadata["help"])]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _enumeration(name: str, choices: Sequence[str]) -> Any:
    """The one way to list choices that every supported version of Typer takes."""
    return StrEnum(name, {choice: choice for choice in choices})


def _gather(group: Any, given: dict[str, Any]) -> Any:
    """Take the group's options out of `given`."""
    values = {each.name: given.pop(each.name, None) for each in fields(group)}
    return group(
        **{k: v.value if isinstance(v, Enum) else v for k, v in values.items() if v is not None}
    )
