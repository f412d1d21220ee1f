"""``schema``: the JSON Schema of a problem's case files."""

import json
from typing import Any

import click
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from app.case import find_problem
from app.schema import keys_of, subclasses_in
from problems.registry import Problem
from problems.toolkit.case.settings import Settings


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and an editor that shows each key's description needs no title for it."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        return {k: v for k, v in super().default_schema(schema).items() if k != "default" or _has_no_null(v)}

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        result = super().tuple_schema(schema)
        if "prefixItems" in result:  # as draft 7 spells it
            result["items"] = result.pop("prefixItems")
        return result

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _has_no_null(value: Any) -> bool:
    return all(map(_has_no_null, value.values())) if isinstance(value, dict) else value is not None


def case_schema(problem: Problem) -> dict[str, Any]:
    """In draft 7, which is the newest that all editors of TOML read."""
    schema = problem.settings.model_json_schema(
        ref_template="#/definitions/{model}", schema_generator=_ForToml
    )
    definitions, keys = schema.pop("$defs", {}), schema["properties"]
    for key, field in keys_of(problem.settings).items():
        if subclasses_in(field, Settings):  # a table, or the name or file of another problem's case
            keys[key]["anyOf"] = [{"type": "string"}, {"$ref": keys[key].pop("$ref")}]
    # An entry of [dim3] replaces the case's whole, but a table there may hold only some of its keys.
    in_3d = {key: {"$ref": f"#/properties/{key}"} for key in keys}
    for key, value in keys.items():
        if table := definitions.get(value.get("$ref", "").rpartition("/")[2]):
            in_3d[key] = {name: part for name, part in table.items() if name != "required"}
    keys["dim3"] = {
        "description": "Keys that replace the case's in 3D.",
        "type": "object",
        "properties": in_3d,
        "additionalProperties": False,
    }
    heading = {"$schema": "http://json-schema.org/draft-07/schema#", "title": f"Seamflow {problem.name} case"}
    return heading | schema | heading | {"definitions": definitions}


@click.command("schema")
@click.argument("problem_name", metavar="COMMAND")
def command(problem_name: str) -> None:
    """Print the JSON Schema of a problem's case files, with which an editor completes and checks their keys.

    For example: seamflow schema darcy_stokes > darcy_stokes.schema.json
    """
    click.echo(json.dumps(case_schema(find_problem(problem_name.replace("-", "_"))), indent=2))
