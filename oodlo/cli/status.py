"""`oodlo status`."""

from collections import Counter
from typing import Any

from oodlo.config.compose import Composer
from oodlo.config.invocation import Invocation
from oodlo.config.settings import TRAINING_SECTIONS, PathSettings, completed
from oodlo.errors import OodloError
from oodlo.runs.ensemble import flattened
from oodlo.runs.store import EnsembleFolder, ensemble_folders


def main(invocation: Invocation) -> None:
    runs = Composer(invocation).section("paths", PathSettings).runs
    records: dict[EnsembleFolder, dict[str, Any]] = {}
    for folder in ensemble_folders(runs):
        try:
            records[folder] = folder.record()
        except OodloError as error:
            print(f"{folder.path.name}\n  {error}")
    totals: Counter[str] = Counter()
    for folder in records:
        print(f"{folder.path.name}  {_what_sets_it_apart(folder, records)}".rstrip())
        for index in range(folder.member_count()):
            state, detail = folder.member(index).state()
            totals[state] += 1
            print(f"  member {index}  {state:<8} {detail}".rstrip())
        print(f"  evaluations: {sum(each.results_path.exists() for each in folder.evaluations())}")
        for evaluation in folder.evaluations():
            if reason := evaluation.failure():
                print(f"    {evaluation.path.name} failed: {reason}")
    counts = ", ".join(
        f"{totals[state]} {state}" for state in ("done", "running", "failed", "missing") if totals[state]
    )
    print(f"{len(records)} ensembles under {runs}." + (f" Members: {counts}." if counts else ""))


def _what_sets_it_apart(folder: EnsembleFolder, records: dict[EnsembleFolder, dict[str, Any]]) -> str:
    """The settings in which an ensemble differs from others of the same slug."""

    def settings(each: EnsembleFolder) -> dict[str, Any]:
        config = completed(records[each]["config"])
        deciding = {key: config.get(key) for key in ("data", *TRAINING_SECTIONS, "seed")}
        more = {
            "trainer": records[each]["identity"]["trainer"],
            "ood": {"validation": config["ood"]["validation"]},
        }
        return dict(flattened(deciding | more))

    slug = folder.path.name.rpartition("-")[0]
    namesakes = [settings(each) for each in records if each.path.name.rpartition("-")[0] == slug]
    return " ".join(
        f"{key}={value}"
        for key, value in settings(folder).items()
        if any(other.get(key) != value for other in namesakes)
    )
