"""The histogram of ID against OOD scores."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def histogram_png(results: Mapping[str, Any], scores: Mapping[str, np.ndarray]) -> bytes:
    # Without pyplot, no display and no global state are involved.
    figure = Figure(figsize=(8, 4))
    figure.subplots_adjust(left=0.08, right=0.7, bottom=0.17, top=0.95)
    axes = figure.subplots()
    edges = np.histogram_bin_edges(np.concatenate(list(scores.values())), 60)
    handles, labels = [], []
    for name, values in scores.items():
        style: dict[str, Any] = {"fill": True, "color": "0.8"} if name == "id" else {"linewidth": 1.4}
        handles.append(axes.stairs(100 * np.histogram(values, edges)[0] / len(values), edges, **style))
        validation = results["sets"][name]["role"] == "validation"
        labels.append("in-distribution" if name == "id" else f"{name} (validation)" if validation else name)
    threshold = np.quantile(scores["id"], 0.05, method="inverted_cdf")
    handles.append(axes.axvline(threshold, color="black", linestyle=":"))  # type: ignore[arg-type]
    legend = axes.legend(
        handles, [*labels, "95% of ID accepted"], loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="Score (higher is more in-distribution)", ylabel="% of the set")
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(axis="x", nbins=5)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
