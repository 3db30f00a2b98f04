"""Text in CSV cells that a spreadsheet will not run as a formula."""

_GUARDED = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def guard(text: str) -> str:
    return f"'{text}" if text.startswith(_GUARDED) or text.lstrip().startswith(_GUARDED) else text


def unguard(text: str) -> str:
    return text.removeprefix("'")
