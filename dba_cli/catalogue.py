"""The named instances and test sets, and where their files are on this machine."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from dba_cli.formats.errors import InputError, suggestion
from dba_cli.read_options import ReadOptions

_PACKAGE = Path(__file__).parent
# A wheel holds the folder inside the package; a checkout holds it beside the package.
DATASETS = _PACKAGE / "datasets" if (_PACKAGE / "datasets").is_dir() else _PACKAGE.parent / "datasets"
INTEGER_SHAPES = ("energy_", "warehouses_")  # the generated models that have integer columns


class Optimum(NamedTuple):
    value: float
    uncertainty: float
    source: str


class RemoteFile(NamedTuple):
    name: str  # under the data folder
    repository: str
    commit: str
    path: str
    sha256: str


@dataclass(frozen=True)
class Instance:
    name: str
    files: tuple[RemoteFile, ...]
    optima: dict[str, Optimum]
    maximised: bool = False  # as it was published, although its core does not say so
    rounding: float = 0.0  # by which its probabilities miss 1
    has_integers: bool = False

    @property
    def is_smps(self) -> bool:
        return self.files[0].name.startswith("smps/")

    @property
    def is_public(self) -> bool:
        return bool(self.files[0].repository)

    @property
    def path(self) -> Path:
        """The index of an SMPS instance, or else its first file."""
        first = data_folder() / self.files[0].name
        return first.with_name(f"{self.name}.smps") if self.is_smps else first

    @property
    def plain_optimum(self) -> Optimum | None:
        return next((self.optima[model] for model in ("lp", "dnn", "sdp") if model in self.optima), None)

    @property
    def present(self) -> bool:
        needed = self.files if self.is_smps else self.files[:1]
        return self.path.is_file() and all((data_folder() / file.name).is_file() for file in needed)


@dataclass(frozen=True)
class TestSet:
    title: str
    instances: list[str]
    quick: list[str]
    options: dict[str, Any] = field(default_factory=dict)


def data_folder() -> Path:
    from platformdirs import user_data_path

    return Path(os.environ.get("DBA_DATA") or user_data_path("dba", appauthor=False)).expanduser()


@cache
def _load(name: str) -> dict[str, Any]:
    import tomllib

    return tomllib.loads((DATASETS / name).read_text(encoding="utf-8"))


@cache
def instances() -> dict[str, Instance]:
    data = _load("catalogue.toml")

    def remote(name: str) -> RemoteFile:
        source = data["sources"][name.split("/")[0]]
        return RemoteFile(name, source["repository"], source["commit"], *data["files"][name])

    return {
        name: Instance(
            name,
            tuple(remote(f"{entry['folder']}/{file}") for file in entry["files"]),
            {model: Optimum(*optimum) for model, optimum in entry.get("optimum", {}).items()},
            entry.get("sense") == "max",
            entry.get("rounding", 0.0),
            entry.get("integers", False),
        )
        for name, entry in data["instances"].items()
    }


@cache
def sets() -> dict[str, TestSet]:
    return {name: TestSet(**entry) for name, entry in _load("sets.toml").items()}


def samples() -> dict[str, Path]:
    return {path.stem: path for path in sorted((DATASETS / "samples").glob("*.smps"))}


def find(name: str) -> Instance | None:
    known = instances()
    return known.get(name.removesuffix(".smps")) or known.get(f"{name}.txt")


def is_maximised(core: bytes) -> bool:
    """Say whether this is the core file of a public instance whose entry says that it is maximised."""
    digest = hashlib.sha256(core).hexdigest()
    # Searching the catalogue's text takes a fraction of the time that parsing it would.
    return digest.encode() in (DATASETS / "catalogue.toml").read_bytes() and any(
        instance.maximised and instance.files[0].sha256 == digest for instance in instances().values()
    )


def locate(name: str) -> list[Path]:
    """The files of a name that is not itself a file."""
    bare = name.removesuffix(".smps")
    if bare in samples():
        return [samples()[bare]]
    instance = find(name)
    if instance is None:
        if os.path.isfile(data_folder() / name):
            return [data_folder() / name]
        hint = suggestion(Path(bare).name, [*instances(), *samples()])
        raise InputError(
            "no such file or instance", name, remedy=hint or "`dba datasets` lists the known instances."
        )
    if not instance.present:
        raise InputError(
            f"no such file, and {data_folder()} does not hold it yet",
            name,
            remedy=f"Run: dba fetch {instance.name}" + (" --from FOLDER" if not instance.is_public else ""),
        )
    return [instance.path]


def reference(name: str, options: ReadOptions) -> Optimum | None:
    """The known optimum, if the name means the catalogue's own data and the options a model with one."""
    instance, changed = find(Path(name).name), options.changed()
    integer, as_written = changed.pop("integer", None), changed.pop("normalize", None) is False
    relaxed, kept = (_load("catalogue.toml")[key] for key in ("generated", "generated-integer"))
    if name in relaxed | kept and not changed and not os.path.exists(name):
        has_integers = name.startswith(INTEGER_SHAPES) and integer is not False
        known = (kept if has_integers else relaxed).get(name)
        return known and Optimum(*known)
    for harmless in ("reader", "relaxation", "seed"):
        changed.pop(harmless, None)
    if instance is None:
        return None
    folder = Path(name).parent if os.path.isfile(name) else instance.path.parent
    files = instance.files if instance.is_smps else instance.files[:1]
    try:
        if any(
            hashlib.sha256((folder / Path(f.name).name).read_bytes()).hexdigest() != f.sha256 for f in files
        ):
            return None
        if instance.is_smps and set((folder / instance.path.name).read_text().split()) != {
            Path(f.name).name for f in files
        }:
            return None
    except (OSError, UnicodeError):
        return None
    if integer or (integer is None and instance.has_integers):
        optimum = None if changed else instance.optima.get("integer")
    elif changed == {"quad": 0.1, "quad_style": "paper"}:
        optimum = instance.optima.get("paper-qp")
    else:
        optimum = None if changed else instance.plain_optimum
    if optimum is None or as_written:
        return optimum
    return optimum._replace(uncertainty=optimum.uncertainty + instance.rounding)


def published(name: str, reading: dict[str, str]) -> dict[str, tuple[int, float]]:
    """The paper's iterations and seconds by solver, if one of its tables has the instance with these options."""

    def model(options: dict[str, Any]) -> dict[str, str]:
        """Stored results do not name the options that were the defaults of their time."""
        return {key: str(value) for key, value in options.items() if str(value) != "False"}

    for table, rows in _load("published.toml").items():
        if name in rows and model(reading) == model(sets()[table].options):
            return dict(rows[name])
    return {}


def is_out_of_reach(name: str) -> bool:
    """Say whether it is neither here nor to be fetched from a public address."""
    return (instance := find(name)) is not None and not (instance.is_public or instance.present)


def expand(
    names: tuple[str, ...], quick: bool, left_out: Callable[[str], object] | None = None
) -> list[tuple[str, dict[str, Any]]]:
    """Instances with their set's options. A set's name wins over a folder's, but not over a file's.

    With `left_out`, a set's members that are out of reach are left out, and it is told so.
    """
    listed = []
    for name in names:
        if name in sets() and not os.path.isfile(name):
            chosen = sets()[name]
            for member in chosen.quick if quick else chosen.instances:
                if left_out and is_out_of_reach(member):
                    left_out(
                        f"{member} is left out, since it is not in {data_folder()} and has no public address"
                    )
                else:
                    listed.append((member, chosen.options))
        else:
            listed.append((name, {}))
    return listed
