from pathlib import Path

import click

from dba_cli.commands import options


@click.command()
@click.argument("kind", type=click.Choice(["qp", "sdp", "qufl"]))
@click.argument("file", type=options.FILE, required=False)
@click.option("-m", "m", type=click.IntRange(1), help="Rows of each stage, or customers.")
@click.option("-n", "n", type=click.IntRange(1), help="Columns or matrix order, or facilities.")
@click.option("-N", "blocks", type=click.IntRange(1), default=10, help="Blocks. Default 10.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Default 0.")
def generate(kind: str, file: Path | None, m: int | None, n: int | None, blocks: int, seed: int) -> None:
    """Write one of the paper's random problems as a native file.

    The default sizes are the paper's smallest, and the default FILE has the paper's name for them, such as
    randQP-m10-n20-N10.dba.
    """
    from dba_cli import generators
    from dba_cli.formats.native import write_problem
    from dba_cli.overwriting import check_outputs, stored_problem_name

    rows, columns = (50, 10) if kind == "qufl" else (10, 20)
    name = generators.name_of(kind, m or rows, n or columns, blocks)
    path = file or Path(f"{name}.dba")
    check_outputs([path], is_own=lambda path: stored_problem_name(path) == name)
    problem = generators.generate(kind, m or rows, n or columns, blocks, seed)
    write_problem(problem, path)
    click.echo(f"Wrote {path}: {problem.name}, seed {seed}.")
