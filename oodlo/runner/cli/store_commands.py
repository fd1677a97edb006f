"""The commands that look after a run store and its machine: `status`, `report`, `clean` and `check`."""

import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.types import RunMode

from oodlo.detectors.spec import describe_detector
from oodlo.errors import OodloError
from oodlo.runner.config.compose import Composer, typed_under
from oodlo.runner.config.overrides import Invocation, override_key
from oodlo.runner.config.sections import PathSettings, ReportSettings
from oodlo.runner.config.settings import TRAINING_SECTIONS
from oodlo.runner.store.folders import (
    EnsembleFolder,
    EvaluationFolder,
    ensemble_folders,
    requests_of,
)
from oodlo.runner.store.own_code import change_notice
from oodlo.system.components import flattened


def status_command(invocation: Invocation) -> None:
    if any(not override_key(each).startswith("paths.") for each in invocation.overrides):
        from oodlo.runner.jobs.command import run_jobs

        run_jobs(replace(invocation, dry_run=True, multirun=True), train=True, evaluate=True, lists_jobs=False)
        return
    runs = Composer(invocation).section("paths", PathSettings).runs
    records: dict[EnsembleFolder, dict[str, Any]] = {}
    for folder in ensemble_folders(runs):
        try:
            records[folder] = folder.record()
        except OodloError as error:
            print(f"{folder.path.name}\n  {error}")
    totals: Counter[str] = Counter()
    distinctions = _what_sets_each_apart(records)
    for folder in records:
        print(f"{folder.path.name}  {distinctions[folder]}".rstrip())
        names = ", ".join(dict.fromkeys(filter(None, (each["config"].get("name") for each in requests_of(folder)))))
        print(f"  {f'{names}, ' if names else ''}begun {_date(folder.record_path)}")
        if notice := change_notice(folder):
            print(f"  {notice}")
        for index in range(folder.member_count(records[folder])):
            state, detail = folder.member(index).state()
            totals[state] += 1
            print(f"  member {index}  {state:<8} {detail}".rstrip())
        for fold in folder.folds():
            states = [fold.member(index).state() for index in range(fold.member_count())]
            state, detail = next((each for each in states if each[0] != "done"), ("done", ""))
            print(f"  fold {fold.path.name}  {state:<8} {detail}".rstrip())
        print(f"  evaluations: {sum(each.results_path.exists() for each in folder.evaluations())}")
        for evaluation in folder.evaluations():
            if line := _headline(evaluation):
                print(f"    {line}")
            if reason := evaluation.failure():
                print(f"    {evaluation.path.name} failed: {reason}")
    counts = ", ".join(
        f"{totals[state]} {state}" for state in ("done", "running", "failed", "missing") if totals[state]
    )
    print(f"{len(records)} ensembles under {runs}." + (f" Members: {counts}." if counts else ""))


def _date(path: Path) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(path.stat().st_mtime))


def _headline(evaluation: EvaluationFolder) -> str | None:
    with suppress(OodloError):
        results = evaluation.results()
        if not results:
            return None
        names = dict.fromkeys(request["config"].get("name") for request in evaluation.requests())
        label = ", ".join(filter(None, names)) or ", ".join(describe_detector(results["config"]["detector"]))
        auroc = results["mean_real"].get("auroc")
        figure = "no real OOD set" if auroc is None else f"AUROC {auroc:.2f} on the real OOD sets"
        return f"{label}  {_date(evaluation.results_path)}  {figure}"
    return None


def _what_sets_each_apart(records: dict[EnsembleFolder, dict[str, Any]]) -> dict[EnsembleFolder, str]:
    """The settings in which an ensemble differs from others of the same slug."""

    def settings(each: EnsembleFolder) -> dict[str, Any]:
        config = records[each]["config"]
        deciding = {key: config.get(key) for key in ("data", *TRAINING_SECTIONS, "seed")}
        deciding["trainer"] = records[each]["identity"]["trainer"]
        if code := records[each]["identity"].get("code"):
            deciding["code"] = code[:6]
        return dict(flattened(deciding)) | {"ood.validation": config["ood"]["validation"]}

    by_slug: dict[str, dict[EnsembleFolder, dict[str, Any]]] = {}
    for folder in records:
        by_slug.setdefault(folder.path.name.rpartition("-")[0], {})[folder] = settings(folder)
    texts = {}
    for namesakes in by_slug.values():
        first, *others = namesakes.values()
        differing = {key for each in others for key in first | each if each.get(key) != first.get(key)}
        for folder, own in namesakes.items():
            texts[folder] = " ".join(f"{key}={value}" for key, value in own.items() if key in differing)
    return texts


def report_command(invocation: Invocation) -> None:
    from oodlo.runner.report.page import write_report  # This imports matplotlib.

    composer = Composer(invocation)
    paths = composer.section("paths", PathSettings)
    typed = typed_under("report", map(override_key, invocation.overrides))
    report = composer.section("report", ReportSettings).model_copy(update={"typed": typed})
    print(f"Report: {write_report(paths, report)}")


def clean_command(invocation: Invocation) -> None:
    from oodlo.system.cache import clean, user_cache

    cache = Composer(invocation).section("paths", PathSettings).cache
    removals = {cache: clean(cache, invocation.dry_run)}
    is_named = "paths.cache" in map(override_key, invocation.overrides)
    if user_cache().is_dir() and user_cache() != cache.absolute() and not is_named:
        removals[user_cache()] = clean(user_cache(), invocation.dry_run, everything=True)
    for folder, removed in removals.items():
        megabytes = sum(size for _, size in removed) / 1e6
        print(f"{'Would free' if invocation.dry_run else 'Freed'} {megabytes:.1f} MB under {folder}.")


def check_command(invocation: Invocation) -> None:
    from oodlo.runner.config.grid import command_points
    from oodlo.runner.jobs.checks import findings  # This imports torch.

    composer = Composer(replace(invocation, multirun=True))
    points = command_points(composer, composer.compose(composer.overrides, RunMode.MULTIRUN), multirun=True)
    failures = []
    is_sweep = any(not override_key(each).startswith(("paths.", "logger")) for each in invocation.overrides)
    for finding in findings([point.settings for point in points], is_timed=is_sweep):
        print(f"{finding.verdict:<5}{finding.subject}: {finding.text}", flush=True)
        if finding.verdict == "FAIL":
            failures.append(finding.subject)
    if failures:
        raise OodloError(f"This machine is not fit for a sweep. Follow the advice above on: {', '.join(failures)}.")
    print("This machine is fit for a sweep.")
