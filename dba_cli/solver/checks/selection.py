"""Which checks an answer gets, in their order."""

from dba_cli.formats.errors import InputError
from dba_cli.solver.checks import Check
from dba_cli.solver.checks.accuracy import admit_unchecked, check_accuracy
from dba_cli.solver.checks.exact import check as exact
from dba_cli.solver.checks.probe import Probe
from dba_cli.solver.model.model import Model


def applicable(model: Model, interior_point: bool, refined: bool) -> list[Check]:
    """A check that the user has asked for must apply. The probe needs a second search that can refine its point."""
    settings, strict = model.settings, model.settings.stop == "strict"
    if model.problem.is_integer:  # its monitor checks each plan as it comes
        if settings.exact == "on" or settings.probe == "all":
            raise InputError("--exact on and --probe all are for continuous problems", remedy="Use --relax.")
        return []
    if model.source.generated:
        return [admit_unchecked]
    checks: list[Check] = [check_accuracy] if strict else []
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
