"""Hatchling, with the compiler as a need of wheels alone: an editable install would fetch it twice."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling import build
from hatchling.build import *  # noqa: F403

COMPILER = ("llvmlite", "numba", "numpy", "psutil")


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:  # type: ignore[no-redef]
    needs = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    return [
        *build.get_requires_for_build_wheel(config_settings),
        *(n for n in needs if n.startswith(COMPILER)),
    ]
