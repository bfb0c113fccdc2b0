"""The engines. Each knows one kind of physics, and none imports another."""

import importlib
import json
from collections.abc import Container
from typing import Any, cast

from .._contract import Engine

# Each, and the section that makes a case its own. A case with none of these is a column.
ENGINES: dict[str, str | None] = {
    "column": None,
    "advance": None,
    "flow": "flow",
    "footprint": "tower",
}


def engine(name: str) -> Engine:
    return cast(Engine, importlib.import_module(f"{__name__}.{name}"))


def engine_for(sections: Container[str]) -> Engine:
    return engine(
        next((name for name, own in ENGINES.items() if own and own in sections), "column")
    )


def engine_of(result: Any) -> Engine:
    record = json.loads(result.attrs.get("case", "{}"))
    return engine_for(record[0] if isinstance(record, list) else record)
