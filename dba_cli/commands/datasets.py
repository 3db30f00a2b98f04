from typing import Any

import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError, suggestion


@click.command()
@click.argument("test_set", metavar="[SET]", required=False)
@options.json_flag
def datasets(test_set: str | None, as_json: bool) -> None:
    """List the known instances and test sets."""
    from dba_cli import catalogue

    sets, public, samples = catalogue.sets(), catalogue.instances(), catalogue.samples()
    if test_set is not None and test_set not in sets:
        raise InputError(
            f"unknown set {test_set!r}", remedy=suggestion(test_set, sets) or f"Choose {', '.join(sets)}."
        )
    shown = {test_set: sets[test_set]} if test_set else sets
    members = [name for chosen in shown.values() for name in chosen.instances]

    def entry(name: str) -> dict[str, Any]:
        known = public.get(name)
        return {
            "name": name,
            "source": (known.files[0].repository or "a copy")
            if known
            else "sample"
            if name in samples
            else "generated",
            "present": known.present if known else True,
            "sets": [key for key, chosen in sets.items() if name in chosen.instances],
            "optima": {model: optimum._asdict() for model, optimum in known.optima.items()} if known else {},
            "files": [file._asdict() for file in known.files] if known else [],
        }

    listing = {
        "folder": str(catalogue.data_folder()),
        "instances": [
            entry(name) for name in dict.fromkeys(members if test_set else [*samples, *public, *members])
        ],
        "sets": [
            {"name": name, "title": chosen.title, "instances": len(chosen.instances)}
            for name, chosen in shown.items()
        ],
    }
    if as_json:
        options.print_json(listing)
    else:
        from dba_cli.reporters.studies import show_catalogue

        show_catalogue(listing)
