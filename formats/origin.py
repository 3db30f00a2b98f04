"""Where a problem came from, as far as its DBA form does not show that."""

from collections.abc import Collection
from typing import Any


class Origin:
    """Names things in the user's terms. This plain kind serves problems that were given in the DBA form."""

    structure: dict[str, Any] | None = None  # the blocks, if they had to be found

    def locate(self, scenario: int | None, is_row: bool, index: int) -> tuple[int | None, str] | None:
        """Find the user's block and name for a line of the DBA form, if they differ from the form's own."""
        return None

    def among(self, scenario: int, rows: Collection[str], columns: Collection[str]) -> list[dict[str, Any]]:
        """List the cells of the user's table that enter these rows and bounds of a scenario."""
        return []

    def require_probabilities(self, what: str) -> None:
        """Refuse a study that needs scenarios and their probabilities, if the user's model has none."""


DBA_FORM = Origin()
