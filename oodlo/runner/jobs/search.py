"""`hydra/sweeper=optuna`: a multirun whose next points depend on the results so far.

A search keeps no state of its own. Its sampler is seeded and the run store has every result, so after a kill the same
command draws the same trials again, finds them done, and goes on. Hydra's own plugin cannot resume and
needs Optuna 2, so this calls Optuna directly.
"""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override
from omegaconf import DictConfig, OmegaConf

from oodlo.errors import OodloError
from oodlo.metrics.definitions import OOD_METRICS
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.grid import Point, experiment_of, is_for_hydra, override_rows
from oodlo.runner.config.settings import SEED_KEYS
from oodlo.runner.plans.evaluation import check_objective, objective_of
from oodlo.system.files import write_text

_MOST_FAILURES = 4  # If so many first trials all fail, the fault is not in their values.

Results = dict[str, Any] | None


def is_search(master: DictConfig) -> bool:
    return bool(master.hydra.sweeper._target_ == "optuna")


class Search:
    def __init__(self, composer: Composer, master: DictConfig) -> None:
        if not find_spec("optuna"):
            raise OodloError("hydra/sweeper=optuna needs Optuna. Install it with: pip install optuna")
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self._composer = composer
        self._options = master.hydra.sweeper
        self._experiment = experiment_of(master)
        lines = [f"{key}={values}" for key, values in (self._options.params or {}).items()]
        lines += [override for override in composer.overrides if not is_for_hydra(override)]
        with composer.explaining(lines):
            parsed = OverridesParser.create(composer.hydra.loader).parse_overrides(lines)
        latest = {override.key_or_group: override for override in parsed}.values()
        self._fixed = [str(each.input_line) for each in latest if not each.is_sweep_override()]
        swept = [each for each in latest if each.is_sweep_override()]
        self._space = {
            each.get_key_element(): _distribution(each) for each in swept if each.key_or_group not in SEED_KEYS
        }
        # A trial is judged on the mean over the seeds. To search for a lucky one would be no result.
        self._seeds = override_rows(
            composer, [str(each.input_line) for each in swept if each.key_or_group in SEED_KEYS]
        )
        if not self._space:
            raise OodloError("The search has nothing to vary. Give a range, as in 'loss.beta=interval(0.05,1)'.")
        for key in ("n_trials", "n_jobs"):
            if type(self._options[key]) is not int or self._options[key] < 1:
                raise OodloError(f"hydra.sweeper.{key} must be a whole number, 1 or more.")
        self._metric = master.objective
        self._open: list[tuple[Any, list[Point]]] = []
        try:
            sampler = optuna.samplers.TPESampler(**self._options.sampler)
        except (TypeError, ValueError) as error:
            raise OodloError(f"Optuna refuses the settings under hydra.sweeper.sampler: {error}") from error
        is_maximised = self._metric in OOD_METRICS and OOD_METRICS[self._metric].higher_is_better
        self._study = optuna.create_study(sampler=sampler, direction="maximize" if is_maximised else "minimize")

    def next_points(self) -> list[Point]:
        """Empty once all trials are drawn."""
        count = min(self._options.n_jobs, self._options.n_trials - len(self._study.trials))
        trials = [self._study.ask(self._space) for _ in range(count)]
        self._open = [(trial, [self._point(trial.params, seeds) for seeds in self._seeds]) for trial in trials]
        return [point for _, points in self._open for point in points]

    def tell(self, results_of: Callable[[Point], Results]) -> None:
        from optuna.trial import TrialState

        for trial, points in self._open:
            values = [objective_of(results_of(point) or {}, self._metric) for point in points]
            value = None if None in values else fmean(cast(list[float], values))
            label = " ".join(f"{key}={each}" for key, each in points[0].swept.items() if key not in SEED_KEYS)
            self._study.tell(trial, value, TrialState.FAIL if value is None else TrialState.COMPLETE)
            outcome = "failed" if value is None else f"{self._metric} {value:.2f}"
            print(f"Trial {trial.number + 1} of {self._options.n_trials}: {label}: {outcome}", flush=True)
        if all(trial.value is None for trial in self._study.trials) and len(self._study.trials) >= _MOST_FAILURES:
            self._options.n_trials = len(self._study.trials)

    def conclude(self, folder: Path) -> None:
        if all(trial.value is None for trial in self._study.trials):
            raise OodloError("No trial has an objective. See the errors above, and `oodlo status`.")
        best = self._study.best_trial
        params = {key: _number(value) for key, value in best.params.items()}
        record = {"name": "optuna", "best_params": params, "best_value": best.value}
        write_text(folder / "optimization_results.yaml", OmegaConf.to_yaml(record))
        overrides = " ".join(f"{key}={value}" for key, value in params.items())
        print(f"Best {self._metric} on validation data: {best.value:.2f}, with {overrides}")
        if self._options.storage:
            self._copy_trials()

    def _copy_trials(self) -> None:
        import optuna

        names = {"storage": self._options.storage, "study_name": self._options.study_name}
        copy = optuna.create_study(**names, direction=self._study.direction, load_if_exists=True)
        there = [(trial.params, trial.value) for trial in copy.trials]
        copy.add_trials([trial for trial in self._study.trials if (trial.params, trial.value) not in there])

    def _point(self, params: dict[str, Any], seeds: list[str]) -> Point:
        drawn = {key: _number(value) for key, value in params.items()}
        drawn |= dict(each.split("=") for each in seeds)
        overrides = [*self._fixed, *(f"{key}={value}" for key, value in drawn.items())]
        settings = self._composer.settings(self._composer.compose(overrides))
        check_objective(settings)
        return Point(settings, overrides, {key.lstrip("+"): value for key, value in drawn.items()}, self._experiment)


def _distribution(override: Override) -> Any:
    from optuna import distributions

    sweep = override.value()
    if not isinstance(sweep, IntervalSweep):
        return distributions.CategoricalDistribution(list(override.sweep_string_iterator()))
    kind: Any = distributions.IntDistribution if isinstance(sweep.start, int) else distributions.FloatDistribution
    try:
        return kind(sweep.start, sweep.end, log="log" in sweep.tags)
    except ValueError as error:
        raise OodloError(f"{override.input_line} cannot be searched: {error}") from error


def _number(value: Any) -> Any:
    """Four digits can be typed again, and outlast another machine's rounding."""
    return float(f"{value:.4g}") if isinstance(value, float) else value
