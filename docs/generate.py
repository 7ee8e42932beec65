"""Write the reference pages and the JSON Schema that are generated from the source.

Run `python docs/generate.py` after changing a scenario key, a diagnostic or a command.
"""

import inspect
import json
import re
import string
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from pydantic.json_schema import GenerateJsonSchema

from wsmimo.launch.cli import wsmimo
from wsmimo.radar.diagnostics.table import list_diagnostic_types
from wsmimo.radar.scenario.schema import LOADER_KEYS, Scenario
from wsmimo.radar.wording import counted

Schema = dict[str, Any]

NOTICE = "<!-- Generated from the source by `python docs/generate.py`. Do not edit. -->"

# The JSON type of each key in `LOADER_KEYS` that is not text.
LOADER_TYPES = {
    "scene.targets.time_offset_s": "number",
    "sites.moving.time_offset_s": "number",
    "sites.moving.columns": "object",
}
# The keys that a `Scenario` requires but a file may omit, because loading derives them.
DERIVED_KEYS = (
    "radar.sample_rate_hz",
    "radar.pri_s",
    "radar.pulses",
    "sites.transmitters",
    "sites.receivers",
    "scene.targets.position_m",
    "truth.path",
)

KEYS_INTRODUCTION = """\
This page lists every key of a scenario file. [Scenarios](scenario.md) explains how to write one.
Where no default is shown, the description says what happens without the key.

An editor that supports JSON Schema can complete and check these keys. Save
[scenario.schema.json](scenario.schema.json) beside your scenario. For editors that use Taplo, make
`#:schema ./scenario.schema.json` the scenario's first line. The schema does not check which keys
can be combined, but `wsmimo inspect` does."""

DIAGNOSTICS_INTRODUCTION = """\
A diagnostic is a warning about a scenario, a run or an estimate. Programs should test its code,
which is stable. Its message states the remedy where there is one, and may be reworded in a later
release. The names in braces stand for the figures that come with the diagnostic."""


class TomlSchemaGenerator(GenerateJsonSchema):
    """A generator of JSON Schema for TOML, which has no null and needs no titles for its keys."""

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Schema:
        """Omit a default that is null or a whole table, since neither can be shown as a value."""
        generated = super().default_schema(schema)
        if isinstance(generated.get("default"), dict | None):
            generated.pop("default", None)
        return generated

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def build_file_schema() -> Schema:
    """Return the JSON Schema of a scenario as it is written, before loading fills it in."""
    schema = Scenario.model_json_schema(schema_generator=TomlSchemaGenerator)
    schema["description"] = schema["description"].partition("\n\nExamples\n")[0]
    tables = {path: table for path, _, table in walk_tables(schema, schema)}
    for dotted, field in LOADER_KEYS.items():
        path, key = dotted.rsplit(".", 1)
        kind = LOADER_TYPES.get(dotted, "string")
        tables[path]["properties"][key] = {"type": kind, "description": field.description}
    for dotted in DERIVED_KEYS:
        path, key = dotted.rsplit(".", 1)
        tables[path]["required"].remove(key)
    area = tables["area"]["properties"]
    description = area["z_m"].pop("description")
    area["z_m"] = {"anyOf": [{"type": "number"}, area["z_m"]], "description": description}
    return {"$schema": TomlSchemaGenerator.schema_dialect} | schema


def walk_tables(
    schema: Schema, table: Schema, path: str = "", is_repeated: bool = False
) -> Iterator[tuple[str, bool, Schema]]:
    """Yield a table and all those inside it, with their dotted paths and whether they are lists."""
    yield path, is_repeated, table
    for key, field in table["properties"].items():
        for form in field.get("oneOf", field.get("anyOf", [field])):
            if reference := form.get("items", form).get("$ref"):
                inner = schema["$defs"][reference.removeprefix("#/$defs/")]
                yield from walk_tables(schema, inner, f"{path}.{key}".lstrip("."), "items" in form)


def format_keys(schema: Schema) -> str:
    """Return the page of scenario keys, with a section for each table of the file."""
    blocks, headings = [KEYS_INTRODUCTION], {}
    for path, is_repeated, table in walk_tables(schema, schema):
        heading = f"`[[{path}]]`" if is_repeated else f"`[{path}]`"
        blocks.append(f"## {heading if path else 'Top level'}")
        if table["title"] in headings:
            blocks.append(f"This table has the same keys as {headings[table['title']]}.")
            continue
        headings[table["title"]] = heading
        rows = [
            (f"`{key}`", format_default(table, key), field["description"])
            for key, field in table["properties"].items()
        ]
        blocks += [table["description"], format_table(("Key", "Default", "Meaning"), rows)]
    return format_page("Scenario keys", blocks)


def format_default(table: Schema, key: str) -> str:
    """Return a key's default as it would be written in TOML, or whether the key is required."""
    field = table["properties"][key]
    if "default" in field:
        return f"`{json.dumps(field['default'])}`"
    return "required" if key in table.get("required", ()) else ""


def format_diagnostics() -> str:
    """Return the page of diagnostics, with a section for each module of their table."""
    blocks = [DIAGNOSTICS_INTRODUCTION]
    for module, types in list_diagnostic_types().items():
        rows = [
            (f"`{kind.code}`", escape(simplify_template(kind.template)), escape(kind.description))
            for kind in types
        ]
        blocks.append(f"## {module.replace('_', ' ').capitalize()}")
        blocks.append(format_table(("Code", "Message", "Cause"), rows))
    return format_page("Diagnostics", blocks)


def simplify_template(template: str) -> str:
    """Drop a message's format specifications: `{n:count row}` becomes `{n} rows`."""
    words = []
    for text, name, specification, _ in string.Formatter().parse(template):
        words += [text, f"{{{name}}}" if name else ""]
        if specification and specification.startswith("count "):
            plural = counted(2, *specification.removeprefix("count ").split("/"))
            words.append(plural.removeprefix("2"))
    return "".join(words)


def format_commands() -> str:
    """Return the page of commands, with the help text and the options of each."""
    root = click.Context(wsmimo, info_name="wsmimo")
    commands = {name: one for name, one in sorted(wsmimo.commands.items()) if not one.hidden}
    summaries = [
        (f"[`{name}`](#wsmimo-{name})", escape(command.get_short_help_str(limit=200)))
        for name, command in commands.items()
    ]
    blocks = [*format_help(wsmimo), format_table(("Command", "Purpose"), summaries)]
    for name, command in commands.items():
        context = click.Context(command, root, name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        blocks += [f"## `wsmimo {name}`", f"```text\n{usage}\n```", *format_help(command)]
        options = [one for one in command.params if isinstance(one, click.Option)]
        records = filter(None, (option.get_help_record(context) for option in options))
        if rows := [(f"`{flags}`", escape(meaning)) for flags, meaning in records]:
            blocks.append(format_table(("Option", "Meaning"), rows))
    return format_page("Commands", blocks)


def format_help(command: click.Command) -> Iterator[str]:
    """Yield the paragraphs of a command's help. Those that click does not wrap become code."""
    for text in filter(None, (command.help, command.epilog)):
        for paragraph in inspect.cleandoc(text).split("\n\n"):
            is_verbatim = paragraph.startswith("\b")
            yield f"```text{paragraph[1:]}\n```" if is_verbatim else escape(paragraph)


def escape(text: str) -> str:
    """Escape what Markdown would read as markup in plain text, except within backticks."""
    return re.sub(r"(`[^`]*`)|[*<$\[\\]", lambda found: found[1] or f"\\{found[0]}", text)


def format_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table, with each row on one line."""
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in row) + " |"
        for row in (header, ["---"] * len(header), *rows)
    )


def format_page(title: str, blocks: Iterable[str]) -> str:
    """Join Markdown blocks into a page that says how it was made."""
    return "\n\n".join([f"# {title}", NOTICE, *blocks]) + "\n"


def generate_files() -> dict[str, str]:
    """Return the text of each generated file, by its name in docs/."""
    schema = build_file_schema()
    return {
        "keys.md": format_keys(schema),
        "diagnostics.md": format_diagnostics(),
        "commands.md": format_commands(),
        "scenario.schema.json": json.dumps(schema, indent=2) + "\n",
    }


if __name__ == "__main__":
    for name, text in generate_files().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
