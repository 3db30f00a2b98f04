"""The one error that users see."""

from collections.abc import Iterable
from difflib import get_close_matches
from os import PathLike


class InputError(ValueError):
    """Input or usage that cannot be accepted, with the place, the cause and a remedy."""

    def __init__(
        self,
        cause: str,
        path: str | PathLike[str] | None = None,
        line: int | None = None,
        text: str = "",
        remedy: str = "",
    ) -> None:
        self.cause, self.path, self.line, self.remedy = cause, path, line, remedy
        place = "" if path is None else f"{path}: " if line is None else f"{path}:{line}: "
        parts = [place + cause]
        if text.strip():
            parts.append("    " + printable(text.strip()[:160].replace("\t", " ")))
        if remedy:
            parts.append("  " + remedy)
        super().__init__("\n".join(parts))


def printable(text: str) -> str:
    """Keep control characters in a user's file from reaching the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A 'did you mean' sentence, or nothing when no name is close."""
    by_upper = {candidate.upper(): candidate for candidate in known}
    close = get_close_matches(name.upper()[:100], by_upper, n=1)
    return f"Did you mean {by_upper[close[0]]!r}?" if close else ""
