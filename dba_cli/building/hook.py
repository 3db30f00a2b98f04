"""Puts the machine code of all kernels into a wheel."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = Path(tempfile.mkdtemp())
        if version == "editable":  # a checkout compiles what it needs, when it needs it
            return
        # The package as it will be installed: a source archive has no link to formats/.
        package, code = self.scratch / "dba_cli", self.scratch / "machine_code"
        shutil.copytree(Path(self.root, "dba_cli"), package, ignore=shutil.ignore_patterns("formats"))
        shutil.copytree(Path(self.root, "formats"), package / "formats")
        code.mkdir()
        command = [sys.executable, "-m", "dba_cli.solver.kernels.workshop", str(code)]
        subprocess.run(
            command, cwd=self.scratch, env={"DBA_CACHE": str(self.scratch)} | os.environ, check=True
        )
        build_data["force_include"][str(code)] = "dba_cli/solver/kernels/machine_code"
        # The code depends on the system and the architecture, but not on Python or the C library.
        platform = next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)
