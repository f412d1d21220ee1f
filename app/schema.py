"""What the annotations of a settings class say about its keys."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypeAliasType, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo


def keys_of(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """The fields by the names that a case file uses."""
    return {field.alias or name: field for name, field in model.model_fields.items()}


def leaves(annotation: Any, _seen: tuple[Any, ...] = ()) -> Iterator[Any]:
    """The classes and literal values in an annotation, inside any unions, containers and aliases."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, TypeAliasType):
        if annotation not in _seen:
            yield from leaves(annotation.__value__, (*_seen, annotation))
    elif origin is Literal:
        yield from arguments
    elif origin is Annotated:
        yield from leaves(arguments[0], _seen)
    elif arguments:
        for argument in arguments:
            yield from leaves(argument, _seen)
    elif annotation not in (type(None), Ellipsis):
        yield annotation


def subclasses_in[T](field: FieldInfo, base: type[T]) -> list[type[T]]:
    """The subclasses of ``base`` that a field can hold."""
    return [leaf for leaf in leaves(field.annotation) if isinstance(leaf, type) and issubclass(leaf, base)]
