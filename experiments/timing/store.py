"""What `oodlo status`, `oodlo.results` and a repeated report cost as the store grows, and what a further job costs.

python -m experiments.timing.store [--ensembles 50 500]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ONE_RUN = ["split=single", "trainer.max_epochs=1", "detector=msp", "report.figures=false", "scoring.max_images=50"]
SEEDS = 5


def seconds(*arguments: str) -> float:
    """With the start of Python, as a user waits for it."""
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def fill(store: Path, ensemble: Path, count: int) -> None:
    """Copies of one run, as rows of five seeds that differ in their rate."""
    for number in range(count):
        copy = Path(shutil.copytree(ensemble, store / "ensembles" / f"{ensemble.name[:-12]}{number:012x}"))
        for path in [copy / "ensemble.json", *copy.glob("evaluations/**/*.json")]:
            record = json.loads(path.read_text())
            record["config"]["seed"] = number % SEEDS
            record["config"]["recipe"]["learning_rate"] = (1 + number // SEEDS) / 1000
            path.write_text(json.dumps(record))


def further_job(folder: str) -> float:
    """Under the joblib launcher, with a member that takes one step."""
    sweep = [
        "-m",
        "oodlo",
        "train",
        "-m",
        *ONE_RUN,
        "trainer.max_steps=1",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=1",
    ]
    few, many = (seconds(*sweep, f"seed=range({count})", f"paths.runs={folder}/jobs{count}") for count in (2, 12))
    return (many - few) / 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ensembles", type=int, nargs="+", default=[50, 500])
    counts = parser.parse_args().ensembles
    print("| Ensembles | `oodlo status` | `oodlo.results` | A repeated report |\n| ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        seconds("-m", "oodlo", "run", *ONE_RUN, f"paths.runs={folder}/one")
        (ensemble,) = Path(folder).glob("one/ensembles/*")
        for count in counts:
            store = Path(folder, str(count))
            fill(store, ensemble, count)
            report = "-m", "oodlo", "report", "report.figures=false", f"paths.runs={store}"
            seconds(*report)
            status = seconds("-m", "oodlo", "status", f"paths.runs={store}")
            results = seconds("-c", "import sys, oodlo; oodlo.results(sys.argv[1])", str(store))
            print(f"| {count} | {status:.1f} s | {results:.1f} s | {seconds(*report):.1f} s |", flush=True)
        lightning = seconds("-c", "import pytorch_lightning")
        print(f"\nA further training job takes {further_job(folder):.1f} s, and importing Lightning {lightning:.1f} s.")


if __name__ == "__main__":
    main()
