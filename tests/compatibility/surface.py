"""Describes commands, settings, routes, JSON and Python names as subjects with their facts.

Each describer yields `(subject, *facts)`. No fact names an internal class or module, so those are free to move.
"""

import dataclasses
import enum
import inspect
import re
import types
import typing

import msgspec
from fastapi import routing
from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute
from msgspec import inspect as schema

import coverwatch

_SPECIAL_METHODS = ("__enter__", "__exit__", "__iter__", "__len__", "__getitem__", "_repr_html_")


def collect(*descriptions):
    """Merge descriptions into one surface."""
    surface = {}
    for description in descriptions:
        for subject, *facts in description:
            surface.setdefault(subject, set()).update(facts)
    return surface


def command(found, name):
    """Describe a Typer command and its subcommands. An argument is known by its position."""
    yield (name,)
    arguments = [one for one in found.params if one.param_type_name == "argument"]
    annotations = typing.get_type_hints(found.callback) if found.callback else {}
    for one in found.params:
        spellings = [f"argument {arguments.index(one) + 1}"] if one in arguments else one.opts + one.secondary_opts
        facts = [f"takes {kind}" for kind in _alternatives(annotations[one.name]) if kind != "None"]
        facts += [
            re.sub(r"list\[(.*)\]", r"\1", fact) for fact in facts
        ]  # a flag that can be repeated can be given once
        facts += [] if one.required else [_default(one.default)]
        facts += [f"reads {one.envvar}"] if one.envvar else []
        yield from ((f"{name} {spelling}", *facts) for spelling in spellings)
        if one.required:
            yield name, f"requires {spellings[0]}"
    for word, subcommand in getattr(found, "commands", {}).items():
        yield from command(subcommand, f"{name} {word}")


def settings(kind, name):
    """Describe a section of the settings, from the msgspec type that reads it."""
    yield from _setting(schema.type_info(kind), name)


def _setting(info, name):
    match info:
        case schema.Metadata():
            yield from _setting(info.type, name)
        case schema.UnionType():
            for option in info.types:
                yield from _setting(option, name)
        case schema.StructType():
            yield name, "takes table"
            for field in info.fields:
                key = f"{name}.{field.encode_name}"
                yield from _setting(field.type, key)
                default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
                yield (name, f"requires {field.encode_name}") if field.required else (key, _default(default))
        case schema.DictType():
            keys = info.key_type.values if isinstance(info.key_type, schema.LiteralType) else ["*"]
            yield name, "takes table"
            for key in keys:
                yield from _setting(info.value_type, f"{name}.{key}")
        case schema.CollectionType() | schema.TupleType():
            yield name, "takes list"
            for item in getattr(info, "item_types", None) or [info.item_type]:
                yield from _setting(item, f"{name}[]")
        case schema.LiteralType():
            yield name, *(f"takes {value!r}" for value in info.values)
        case schema.NoneType():  # TOML has no null
            pass
        case _:
            yield name, f"takes {type(info).__name__.removesuffix('Type').lower()}"


def routes(app):
    """Describe the routes of a FastAPI application, with the pages that `/openapi.json` leaves out."""
    # Older versions of FastAPI keep the routes in one flat list.
    flat = routing.iter_route_contexts(app.routes) if hasattr(routing, "iter_route_contexts") else app.routes
    listed = [
        APIRoute(route.path, route.endpoint, methods=route.methods, status_code=route.status_code)
        for route in flat
        if isinstance(getattr(route, "original_route", route), APIRoute)
    ]
    document = get_openapi(title=app.title, version=app.version, routes=listed)
    models = document.get("components", {}).get("schemas", {})
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            # A caller never sees the name of a path's parameter.
            name = f"{method.upper()} {re.sub(r'{[^}]*}', '*', path)}"
            yield name, *(f"answers {status}" for status in operation["responses"] if status < "400")
            for one in operation.get("parameters", []):
                if one["in"] != "path":
                    yield from _request_value(one["schema"], models, f"{name} {one['in']} {one['name']}")
                    yield name, *([f"requires {one['name']}"] if one["required"] else [])
            if body := operation.get("requestBody"):
                yield from _request_value(body["content"]["application/json"]["schema"], models, f"{name} body")
                yield name, *(["requires a body"] if body.get("required") else [])


def _request_value(value, models, name):
    if "$ref" in value:
        value = models[value["$ref"].rpartition("/")[2]] | value
    kinds = map(repr, value["enum"]) if "enum" in value else [value["type"]] if "type" in value else []
    yield name, *(f"takes {kind}" for kind in kinds), *(f"requires {key}" for key in value.get("required", []))
    if "default" in value:
        yield name, _default(value["default"])
    for option in value.get("anyOf", []):
        yield from _request_value(option, models, name)
    for key, item in value.get("properties", {}).items():
        yield from _request_value(item, models, f"{name}.{key}")
    for key, suffix in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(value.get(key), dict):
            yield from _request_value(value[key], models, name + suffix)


def json_fields(value, name):
    """Describe the fields of a JSON document that the product sent. A null shows only that its field exists."""
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean", int: "integer", float: "number"}
    yield name, *([] if value is None else [f"is {kinds[type(value)]}"])
    if isinstance(value, dict):
        for key, item in value.items():
            yield from json_fields(item, f"{name}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from json_fields(item, f"{name}[]")


def python_name(found, name):
    """Describe a function, or a class with its fields, its methods and the records that its fields hold."""
    if not inspect.isclass(found):
        yield from _signature(found, name)
        return
    bases = [base for base in found.__mro__[1:] if issubclass(base, Exception)]
    yield name, *(f"is caught as {base.__name__}" for base in bases)
    if not bases:
        yield from _signature(found, name)
    yield from _members(found, name)


def _members(kind, name):
    own = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in ("builtins", "msgspec")]
    for member in {member for base in own for member in vars(base)}:
        if member in _SPECIAL_METHODS or not member.startswith("_"):
            value = getattr(kind, member)
            if member in _SPECIAL_METHODS or not callable(value):
                yield (f"{name}.{member}",)
            else:
                yield from _signature(value, f"{name}.{member}")
    if _is_record(kind):
        for field, annotation in typing.get_type_hints(kind).items():
            if not field.startswith("_"):
                yield f"{name}.{field}", f"is {_spelled(annotation)}"
                if typing.get_origin(annotation) is list and _is_record(item := typing.get_args(annotation)[0]):
                    yield from _members(item, f"{name}.{field}[]")


def _is_record(kind):
    return inspect.isclass(kind) and (dataclasses.is_dataclass(kind) or issubclass(kind, msgspec.Struct))


def _signature(function, name):
    signature, name = inspect.signature(function), f"{name}()"
    returns = not inspect.isclass(function) and signature.return_annotation not in (signature.empty, None)
    yield name, *([f"returns {_spelled(signature.return_annotation)}"] if returns else [])
    for position, one in enumerate((one for one in signature.parameters.values() if one.name != "self"), 1):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            yield name, f"takes any {one.kind.description} arguments"
            continue
        facts = [] if one.annotation is one.empty else [f"takes {kind}" for kind in _alternatives(one.annotation)]
        facts += [] if one.kind is one.KEYWORD_ONLY else [f"is argument {position}"]
        facts += [] if one.kind is one.POSITIONAL_ONLY else ["is a keyword"]
        facts += [] if one.default is one.empty else [_default(one.default)]
        yield f"{name} {one.name}", *facts
        if one.default is one.empty:
            yield name, f"requires {one.name}"


def _default(value):
    if callable(value) or isinstance(value, msgspec.Struct):
        return "is optional"
    return f"defaults to {msgspec.json.encode(value, enc_hook=str).decode()}"


def _alternatives(annotation):
    """Spell each type or value that an annotation allows, so that allowing one more is an addition."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [kind for argument in arguments for kind in _alternatives(argument)]
    if origin is typing.Literal:
        return [repr(value) for value in arguments]
    if inspect.isclass(annotation) and issubclass(annotation, enum.Enum):
        return [repr(member.value) for member in annotation]
    if origin is not None:
        return [f"{origin.__name__}[{', '.join(map(_spelled, arguments))}]"]
    if isinstance(annotation, list):
        return [f"[{', '.join(map(_spelled, annotation))}]"]
    if annotation in (None, types.NoneType):
        return ["None"]
    if getattr(annotation, "__module__", "").startswith("coverwatch"):
        return [annotation.__name__ if annotation.__name__ in coverwatch.__all__ else "object"]
    return [annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "...")]


def _spelled(annotation):
    return " | ".join(sorted(_alternatives(annotation)))
