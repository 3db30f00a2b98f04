"""A child process under limits on time and memory."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

POLL_SECONDS = 0.02


class Ending(NamedTuple):
    code: int
    answer: dict[str, Any] | None  # the JSON object that it printed
    complaint: str
    limit: str | None  # the limit that ended it
    seconds: float
    memory_mib: float

    def failure(self) -> tuple[str, str]:
        """A status and a note for a process that gave no answer."""
        if self.limit:
            return self.limit, ""
        if self.code < 0:
            return "killed", f"by signal {-self.code}"
        lines = [line.strip() for line in self.complaint.splitlines() if line.strip()]
        start = next((k for k, line in enumerate(lines) if line.startswith("dba: error: ")), len(lines) - 1)
        return "bad_input" if self.code == 2 else "error", " ".join(lines[start:]).removeprefix(
            "dba: error: "
        )


def run_python(arguments: list[str], seconds: float | None, gib: float | None) -> Ending:
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        began, peak, limit = time.perf_counter(), 0, None
        # -P keeps the user's folder, whose files could hide a library, off the import path.
        child = psutil.Popen(
            [sys.executable, "-P", *arguments], stdin=subprocess.DEVNULL, stdout=out, stderr=errors
        )
        try:
            while limit is None and child.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, child.memory_info().rss)
                if gib and peak > gib * 2**30:
                    limit = "memory_limit"
                elif seconds and time.perf_counter() - began > seconds:
                    limit = "time_limit"
                time.sleep(POLL_SECONDS)
        finally:
            with suppress(psutil.Error):
                child.kill()
            code = child.wait()
        elapsed, answer = time.perf_counter() - began, None
        out.seek(0)
        errors.seek(0)
        with suppress(ValueError):
            answer = json.load(out)
        return Ending(int(code), answer, errors.read().decode(errors="replace"), limit, elapsed, peak / 2**20)
