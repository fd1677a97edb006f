"""The metrics of an evaluation: ours and the user's, and the means that make its headline."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from oodlo.code_digests import source_digest
from oodlo.config.settings import Settings
from oodlo.data.roles import real_and_noise
from oodlo.files import json_digest
from oodlo.method.metrics import Metric, Metrics
from oodlo.method.own_metrics import own_metric
from oodlo.specs.components import with_options


def build_metrics(settings: Settings) -> Metrics:
    metrics = Metrics()
    for name, chosen in settings.metrics.items():
        function = with_options(chosen.target, chosen.options, f"metrics.{name}", supplied=1)
        metrics |= own_metric(name, function, chosen.higher_is_better)
    return metrics


def own_metric_digests(settings: Settings) -> dict[str, str]:
    """A change in one's code or options has the results computed again."""
    return {name: json_digest([each.plain(), source_digest(each.target)]) for name, each in settings.metrics.items()}


def stored_metrics(results: Sequence[Mapping[str, Any]]) -> Metrics:
    """Ours, and those of the user's that any of some results have. The latter can be shown, and not computed."""
    inside: dict[str, Metric[Any]] = {}
    ood: dict[str, Metric[Any]] = {}
    for each in filter(None, results):
        for name, chosen in each.get("config", {}).get("metrics", {}).items():
            table = inside if name in each.get("classification", {}) else ood
            table[name] = Metric(lambda _: None, name, chosen["higher_is_better"], is_share=False)
    return Metrics() | Metrics(inside, ood)


def real_means(results: Mapping[str, Any]) -> dict[str, float]:
    """`mean_real` in results.json."""
    real, _ = real_and_noise(results["sets"], results["config"])
    keys = results["ood"][real[0]] if real else {}
    means = {key: mean_over(results, real, key) for key in keys}
    return {key: mean for key, mean in means.items() if mean is not None}


def mean_over(results: Mapping[str, Any], sets: Sequence[str], key: str) -> float | None:
    """None without sets, or if the results lack the metric."""
    if not sets or any(key not in results["ood"][name] for name in sets):
        return None
    return fmean(results["ood"][name][key] for name in sets)
