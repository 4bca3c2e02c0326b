"""The default signature of an estimand: its class and all its fields, in a form that a checkpoint can store as JSON."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import TypeAlias

import jax
import numpy as np

from elsurvey.errors import ElsurveyError
from elsurvey.runtime.pickling import without_caches

Signature: TypeAlias = list[object]


class KnownByFields:
    """A base for objects that a signature records by their attributes, whether or not they are dataclasses."""


def signature_from_fields(instance: object) -> Signature:
    """Return the name of the object's class, and a dict of its recorded fields."""
    return [type(instance).__name__, recorded_fields(instance)]


def recorded_fields(instance: object) -> dict[str, object]:
    """Return every field and attribute of an object, by name, as JSON can store it. Cached properties are left out."""
    attributes = {}
    if isinstance(instance, KnownByFields):
        attributes = without_caches(instance)
    if dataclasses.is_dataclass(instance):
        attributes |= {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}

    class_name = type(instance).__name__
    return {name: _recorded(content, f"{class_name}.{name}") for name, content in attributes.items()}


def _recorded(content: object, field_name: str) -> object:
    """Return what a field holds as numbers, text and lists of them.

    Anything else, such as a function, is refused. To skip it would let a study resume another study's checkpoint.
    """
    if isinstance(content, enum.Enum):
        return content.name
    if isinstance(content, np.ndarray | np.generic | jax.Array):
        return _recorded(content.tolist(), field_name)
    if content is None or isinstance(content, bool | int | float | str):
        return content
    if isinstance(content, tuple | list):
        return [_recorded(entry, field_name) for entry in content]
    if isinstance(content, Mapping):
        # Pairs keep the order and the type of the keys, which a JSON object would lose.
        return _recorded(list(content.items()), field_name)
    if isinstance(content, set | frozenset):
        return sorted((_recorded(entry, field_name) for entry in content), key=repr)

    is_dataclass_instance = dataclasses.is_dataclass(content) and not isinstance(content, type)
    if is_dataclass_instance or isinstance(content, KnownByFields):
        return signature_from_fields(content)
    raise ElsurveyError(
        f"A checkpoint cannot record {field_name}, which holds a {type(content).__name__}. Store it as numbers, text "
        "or tuples of them, or give the estimand a signature() method that tells its values apart."
    )
