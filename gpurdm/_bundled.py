"""Folders that lie inside the package when it is installed, and beside it in a checkout."""

from functools import cache
from pathlib import Path


@cache
def bundled(name: str) -> Path:
    package = Path(__file__).resolve().parent
    installed = package / "_data" / name
    return installed if installed.is_dir() else package.parent / name
