"""`make bench`: oodlo's training and scoring speed beside the usual ways, as Markdown tables."""

import argparse
import platform
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median, quantiles

import torch
from torch.utils.flop_counter import FlopCounterMode

from experiments.commands import heading, row
from experiments.timing import contenders
from experiments.timing.race import AVX2, Contender, Timing, race, synchronize
from oodlo.system.compute import choose_compute
from oodlo.system.devices import choose_device

MODELS = ("small", "densenet_bc", "wrn_28_10")
PARTS = ("training", "overhead", "scoring")
# With CIFAR's batch, though there are fewer random images, and with no end.
FAST = ["preset=fast", "model.width=[32,128,128]", "recipe.min_epoch_steps=null", "trainer.max_epochs=10000"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", default=MODELS)
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=3, help="the least time for a contender's turn")
    parser.add_argument("--scoring-batch", type=int, default=100)
    options = parser.parse_args()

    compute = choose_compute(choose_device())
    peak = matrix_peak(compute.dtype)
    print(f"{hardware()}, torch {torch.__version__}, {compute.precision}.")
    print(f"Matrix products: {peak / 1e9:.0f} GFLOP/s, and {matrix_peak(torch.float32) / 1e9:.0f} in float32.")
    if "training" in options.parts:
        heading("Training", "Plain recipe", "oodlo", "Ratio", "Like for like", "Ratio", "Both with AVX2", "Of peak")
        for model in options.models:
            timings = side_by_side(trainers(model), options.rounds, options.seconds)
            share = timings["ours"].rate * 1.25 * flops(model, training=True) / peak  # 25 OOD images ride with 100.
            row(model, *comparison(timings), f"{share:.0%}")
    if "overhead" in options.parts:
        heading("Overhead", "Bare loop", "oodlo", "Median", "Quartiles")
        recipes = {model: [f"model={model}"] for model in options.models} | {"preset=fast, half width": FAST}
        for name, overrides in recipes.items():
            # A few percent show only in many short turns.
            pair: dict[str, Contender] = {
                "bare": partial(contenders.train_barely, overrides),
                "ours": partial(contenders.train_with_oodlo, overrides),
            }
            bare, ours = race(pair, 4 * options.rounds, options.seconds / 3).values()
            low, middle, high = (f"{ratio - 1:+.1%}" for ratio in quantiles(bare.ratios_to(ours)))
            row(name, cell(bare), cell(ours), middle, f"{low} to {high}")
    if "scoring" in options.parts:
        heading("Scoring", "pytorch-ood", "oodlo", "Ratio", "Like for like", "Ratio", "Both with AVX2", "Of peak")
        for model in options.models:
            timings = side_by_side(extractors(model, options.scoring_batch), options.rounds, options.seconds)
            share = timings["ours"].rate * contenders.MEMBERS * flops(model, training=False) / peak
            row(model, *comparison(timings), f"{share:.0%}")


def side_by_side(field: dict[str, Contender], rounds: int, seconds: float) -> dict[str, Timing]:
    """In two heats, as all five may not fit in memory."""
    timings = race(field, rounds, seconds)
    if torch.backends.cpu.get_cpu_capability() == "AVX2":  # There is nothing to hold back.
        return timings | {f"{AVX2}{name}": timing for name, timing in timings.items()}
    return timings | race({f"{AVX2}{name}": field[name] for name in ("usual", "ours")}, rounds, seconds)


def trainers(model: str) -> dict[str, Contender]:
    ours = [f"model={model}"]
    return {
        "usual": partial(contenders.train_plainly, model),
        "like": partial(contenders.train_with_oodlo, [*ours, "trainer.precision=32", "recipe.ood_batch_size=100"]),
        "ours": partial(contenders.train_with_oodlo, ours),
    }


def extractors(model: str, batch: int) -> dict[str, Contender]:
    return {
        "like": partial(contenders.score_with_oodlo, model, batch, "32-true"),
        "usual": partial(contenders.score_with_pytorch_ood, model, batch),
        "ours": partial(contenders.score_with_oodlo, model, batch, "auto"),
    }


def flops(model: str, training: bool) -> float:
    """The operations of a direct computation for one image: a training step, or Algorithm 2's three passes."""
    member = contenders.member_for(f"model={model}").requires_grad_(training)
    images = torch.rand(2, 3, 32, 32)
    with FlopCounterMode(display=False) as counter:
        member(images.requires_grad_(not training)).sum().backward()
        if not training:
            member(images.detach())
    return counter.get_total_flops() / 2


def matrix_peak(dtype: torch.dtype) -> float:
    device = choose_device()
    side = 2048 if device.type == "cpu" else 8192
    matrix = torch.randn(side, side, device=device, dtype=dtype)
    times = []
    for _ in range(8):
        started = time.perf_counter()
        torch.nn.functional.linear(matrix, matrix)
        synchronize()
        times.append(time.perf_counter() - started)
    return 2 * side**3 / min(times)


def hardware() -> str:
    if torch.cuda.is_available():
        return torch.cuda.get_device_name()
    info = Path("/proc/cpuinfo")
    name = info.read_text().partition("model name")[2].split("\n")[0].strip("\t :") if info.exists() else ""
    return f"{name or platform.machine()}, {torch.get_num_threads()} threads"


def comparison(timings: dict[str, Timing]) -> Sequence[str]:
    usual = timings["usual"]
    ours = timings["ours"]
    like = timings["like"]
    return (
        cell(usual),
        cell(ours),
        ratio(ours, usual),
        cell(like),
        ratio(like, usual),
        ratio(timings[f"{AVX2}ours"], timings[f"{AVX2}usual"]),
    )


def ratio(ours: Timing, theirs: Timing) -> str:
    return f"{median(ours.ratios_to(theirs)):.2f}×"


def cell(timing: Timing) -> str:
    return f"{timing.rate:.{0 if timing.rate >= 100 else 1}f}/s, {timing.peak_gigabytes:.1f} GB"


if __name__ == "__main__":
    main()
