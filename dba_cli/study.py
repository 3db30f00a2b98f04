"""What `analyze`, `evaluate`, `saa` and `sweep` return."""

from collections.abc import Iterator, Mapping
from typing import Any

from dba_cli.result import Result, finite


class Study(Mapping[str, Any]):
    """The keys of the command's JSON, as items and as attributes. `result` is the solve behind the plan's costs."""

    def __init__(self, command: str, facts: dict[str, Any], result: Result | None = None) -> None:
        self.command, self._facts, self.result = command, facts, result

    def __getitem__(self, key: str) -> Any:
        return self._facts[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._facts)

    def __len__(self) -> int:
        return len(self._facts)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._facts:
            raise AttributeError(name)
        return self._facts[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._facts]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object."""
        return dict(finite(self._facts | {"status": str(self.status)}))

    def __repr__(self) -> str:
        from dba_cli.reporters.report import content, sections

        own = content.of_study(self)
        return "\n".join(
            [own.title, *(f"  {label:<24}{sections.shown(value)}" for label, value in own.facts)]
        )

    def _repr_html_(self) -> str:
        from dba_cli.reporters.report import content, page

        return page.fragment(content.of_study(self))
