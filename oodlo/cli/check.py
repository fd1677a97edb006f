"""`oodlo check`."""

from oodlo.config.compose import Composer
from oodlo.config.invocation import Invocation
from oodlo.errors import OodloError


def main(invocation: Invocation) -> None:
    settings, failures = Composer(invocation).settings(), []
    from oodlo.jobs.checks import findings  # This imports torch.

    for finding in findings(settings):
        print(f"{finding.verdict:<5}{finding.subject}: {finding.text}", flush=True)
        failures += [finding.subject] if finding.verdict == "FAIL" else []
    if failures:
        raise OodloError(f"This machine is not fit for a sweep. Follow the advice above on: {', '.join(failures)}.")
    print("This machine is fit for a sweep.")
