"""Prints parameters.md from the code: `python docs/parameters.py > docs/parameters.md`."""

import json
import typing

from gpu_roads.config import Options
from gpu_roads.methods import METHODS, method_class
from gpu_roads.methods.steger import LineParams
from gpu_roads.network.forming.pipeline import NetworkParams


def _value(value: object) -> str:
    return (
        ""
        if value in (None, (), {})
        else f"`{json.dumps(round(value, 6) if isinstance(value, float) else value)}`".replace(".0`", "`")
    )


def _allowed(schema: dict[str, typing.Any]) -> str:
    kind = schema.get("anyOf", [schema])[0]
    kind = kind.get("items", kind)
    if "enum" in kind:
        return ", ".join(kind["enum"])
    low, high = (kind.get(name, kind.get("exclusive" + name.title())) for name in ("minimum", "maximum"))
    return "" if high is None else f"{'over ' * ('exclusiveMinimum' in kind)}{low:g} to {high:g}"


def _table(title: str, kind: typing.Any, without: typing.Container[str] = ()) -> str:
    schemas = kind.model_json_schema()["properties"]
    rows = [f"| `{key}` | {_value(field.default)} | {_allowed(schemas[key])} | {field.description} |"
            for key, field in kind.model_fields.items() if key not in without]  # fmt: skip
    return "\n".join([f"## {title}", "", "| Key | Default | Allowed | Meaning |", "|---|---|---|---|", *rows, ""])


def _settings(values: dict[str, object]) -> str:
    return ", ".join(f"`{key}` {_value(value).strip('`')}" for key, value in values.items())


def page() -> str:
    parts = [
        "# Parameters",
        "",
        "Look a key up here to change how a method works, as in `--set gap_m=30`.",
        "Lengths are in metres and angles in degrees. [Configuration](configuration.md) says more on setting them.",
        "",
    ]
    parts += [
        _table("Options", Options),
        _table("`[network]`", NetworkParams),
        _table("`[ridge]`, `[intermap]` and `[tum]`", LineParams),
    ]
    for name in METHODS:
        kind = method_class(name)
        parts.append(
            _table(
                f"`[{name}]`",
                kind.params_class,
                LineParams.model_fields if issubclass(kind.params_class, LineParams) else (),
            )
        )
        parts += [f"Its `[network]` defaults: {_settings(kind.network_defaults)}.", ""]
        if kind.radar_defaults:
            parts += [f"On radar: {_settings(kind.radar_defaults)}.", ""]
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
