import click

from dba_cli.commands import options
from dba_cli.formats.errors import InputError, suggestion


@click.command()
@click.argument("names", metavar="NAME|SET...", nargs=-1, required=True)
@click.option("--from", "origin", metavar="FOLDER|URL", help="A copy that is laid out like the data folder.")
@click.option("--quick", is_flag=True, help="Only the quick part of each set.")
def fetch(names: tuple[str, ...], origin: str | None, quick: bool) -> None:
    """Download instances or sets into the data folder. `all` fetches all that are public."""
    from rich.console import Console
    from rich.progress import track

    from dba_cli import catalogue, fetching

    members = {name for chosen in catalogue.sets().values() for name in chosen.instances}
    wanted = {
        name: own
        for name, own in catalogue.instances().items()
        if "all" in names and (own.is_public or origin)
    }
    for name, _ in catalogue.expand(names, quick, None if origin else options.warn):
        if instance := catalogue.find(name):
            wanted[instance.name] = instance
        elif name not in (*members, *catalogue.samples(), "all"):
            hint = suggestion(name, [*catalogue.instances(), *catalogue.sets()])
            raise InputError(f"unknown instance or set {name!r}", remedy=hint or "`dba datasets` lists them.")
    console = Console(stderr=True)
    steps = track(
        list(wanted.values()), "Fetching", console=console, transient=True, disable=not console.is_terminal
    )
    fetched = sum(fetching.fetch(instance, origin) for instance in steps)
    click.echo(f"{len(wanted)} instance(s) are in {catalogue.data_folder()}; {fetched} file(s) were fetched.")
