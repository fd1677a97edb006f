"""The metrics of an evaluation: ours and the user's."""

from collections.abc import Mapping, Sequence
from typing import Any

from oodlo.code_digests import source_digest
from oodlo.config.settings import Settings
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
