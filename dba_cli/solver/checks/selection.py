"""Which checks an answer gets, in their order."""

from dba_cli.formats.errors import InputError
from dba_cli.solver.checks import Check
from dba_cli.solver.checks.accuracy import check_accuracy
from dba_cli.solver.checks.exact import check as exact
from dba_cli.solver.checks.probe import Probe
from dba_cli.solver.model.model import Model


def applicable(model: Model, interior_point: bool, refined: bool) -> list[Check]:
    """One that the user has asked for must apply. The probe needs a second search that can refine its point."""
    settings, strict = model.settings, model.settings.stop == "strict"
    checks = list[Check]([check_accuracy] * strict)
    if settings.probe == "all" and not interior_point:
        raise InputError("there is no probe without the interior-point phase", remedy="Use --probe auto.")
    if refined or settings.probe == "all":
        checks.append(Probe())
    reason = exact.obstacle(model)
    if reason and settings.exact == "on":
        raise InputError(f"there is no exact check when {reason}", remedy="Use --exact auto.")
    if not reason and settings.exact in (("auto", "on") if strict else ("on",)):
        checks.append(exact.check_exactly)
    return checks
