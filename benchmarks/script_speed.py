"""What a trial of a script costs beyond the script itself. Run it on an idle machine."""

from __future__ import annotations

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from functools import partial
from multiprocessing import get_context

from benchmarks.harness.tables import publish
from benchmarks.harness.tuners import QUIET
from ctbade_tune import Float, Script, tune

TRIALS = 12
EPOCHS = "for epoch in range(10): loss = {x} + 1 / (epoch + 1); "
SCRIPTS = {
    "prints its score": EPOCHS + "print('loss:', loss)",
    "writes a CSV log": "log = open('log.csv', 'w'); print('epoch,loss', file=log)\n"
    + EPOCHS
    + "print(epoch, loss, sep=',', file=log)",
    "writes TensorBoard events": "from tensorboard.summary import Writer; log = Writer('events')\n"
    + EPOCHS
    + "log.add_scalar('loss', loss, epoch)\nlog.close()",
}
OUTPUTS = {
    "lines of batches": "for n in range({mb} * 20_000): "
    "print('Epoch 1 batch', n, 'lr: 0.001 time: 0.0213 loss: 0.5')",
    "one line": "for n in range({mb}): print('weights 0.25, 0.75, ' * 50_000, end='')",
}


def milliseconds(run: Callable[[], object]) -> float:
    started = time.perf_counter()
    run()
    return (time.perf_counter() - started) / TRIALS * 1000


def alone(code: str) -> None:
    for _ in range(TRIALS):
        subprocess.run([sys.executable, "-c", code.format(x=0.5)], capture_output=True, check=True)


def tuned(code: str, metric: str = "loss", trials: int = TRIALS) -> None:
    script = Script([sys.executable, "-c", code], metric)
    tune(script, {"x": Float(0, 1)}, n_trials=trials, seed=0, **QUIET)


def added_time(label: str, code: str) -> list[str]:
    rounds = [[milliseconds(partial(run, code)) for run in (alone, tuned)] for _ in range(3)]
    own, total = map(min, zip(*rounds, strict=True))
    return [label, *(f"{figure:.0f} ms" for figure in (own, total, total - own))]


def reading_cost(code: str, megabytes: int) -> tuple[float, float]:
    """Return the seconds that this process computes for, and its peak memory in MiB."""
    started = time.process_time()
    tuned(code.replace("{mb}", str(megabytes)) + "\nprint(' val_loss:', {x})", "val_loss", 1)
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def growth(label: str, code: str) -> list[str]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (_, less), (seconds, more) = pool.map(partial(reading_cost, code), [1, 20])
    return [label, f"{seconds / 20:.3f}", f"{more / less:.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        times = [added_time(*script) for script in SCRIPTS.items()]
    header = ["the script", "alone", "as a trial", "added, with the search"]
    publish("results.md", "script-speed", header, times)
    header = ["20 MB of output", "our CPU seconds a MB", "peak memory, over that for 1 MB"]
    publish("results.md", "script-output", header, [growth(*output) for output in OUTPUTS.items()])
