"""Who is compared, and one run of each: the regret after each trial."""

from __future__ import annotations

import logging
import time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness.cache import source_digest
from benchmarks.harness.tuners import QUIET, Tuner, own_revision, peer_revision
from benchmarks.transfer.tasks import earlier_study, load_any, relatives
from benchmarks.tuners.tasks import Meter, Params
from ctbade_tune import Choice, History, objectives, tune
from ctbade_tune.core.space import Space
from ctbade_tune.study.options.earlier.cells import coordinate

SEEDS, TRIALS = 10, 30
LEARNT, INITIAL, COLD = "`learn_from=`", "`initial=` their best", "cold start"
MISLEADING = ["reversed scores", "shuffled scores"]
_MOST_INITIAL = 4


def _nearest(params: Params, space: dict[str, Any]) -> Params:
    """What a user would do by hand: the shared parameters, at their nearest allowed values."""
    places = {name: coordinate(space[name], params[name]) for name in space if name in params}
    return {name: space[name].decode(min(max(at, 0.0), 1.0)) for name, at in places.items()}


def ours(name: str, seed: int, way: str) -> list[float]:
    meter, rng = Meter(load_any(name), seed), np.random.default_rng(seed)
    earlier = [earlier_study(other, seed) for other in rng.permutation(relatives(name)).tolist()]
    alter = {LEARNT: np.asarray, MISLEADING[0]: np.negative, MISLEADING[1]: rng.permutation}
    options: dict[str, Any] = {}
    if way == INITIAL:
        options["initial"] = [_nearest(e.params[0], meter.space) for e in earlier[:_MOST_INITIAL]]
    elif way != COLD:
        tables = [pd.DataFrame(e.params).assign(value=alter[way](e.losses)) for e in earlier]
        options["learn_from"] = list(map(History, tables))
    tune(meter.train, meter.space, n_trials=TRIALS, seed=seed, **options, **QUIET)
    return meter.regrets


def zero_shot(name: str, seed: int) -> list[float]:
    """Syne Tune's portfolio. It needs one space, so it sees ours, with 0.5 for what is missing."""
    from syne_tune import config_space
    from syne_tune.optimizer.schedulers.transfer_learning import zero_shot as method

    logging.getLogger("syne_tune").setLevel(logging.ERROR)
    meter = Meter(load_any(name), seed)
    space = Space(meter.space)
    unordered = {n: k for n, k in meter.space.items() if isinstance(k, Choice) and not k.ordered}
    domains = {n: config_space.uniform(0, 1) for n in space.names}
    domains |= {n: config_space.choice(list(kind.values)) for n, kind in unordered.items()}

    def evaluations(other: str) -> Any:
        study = earlier_study(other, seed)
        vectors = [space.encode(_nearest(params, meter.space)) for params in study.params]
        rows = [
            dict(zip(space.names, vector, strict=True))
            | {n: space.decode(vector)[n] for n in unordered}
            for vector in vectors
        ]
        losses = np.reshape(study.losses, (-1, 1, 1, 1))
        return method.TransferLearningTaskEvaluations(domains, pd.DataFrame(rows), ["loss"], losses)

    np.random.seed(seed)  # noqa: NPY002 (it draws from NumPy's global generator too)
    sources = {other: evaluations(other) for other in relatives(name)}
    search = method.ZeroShotTransfer.__new__(method.ZeroShotTransfer)
    search.random_state = np.random.RandomState(seed)  # its constructor uses this before setting it
    search.__init__(domains, "loss", sources, use_surrogates=True, random_seed=seed)
    while len(meter.tried) < TRIALS and (config := search.get_config()):
        params = {n: v if n in unordered else meter.space[n].decode(v) for n, v in config.items()}
        if params not in meter.tried:
            meter.train(params)
    return meter.regrets + meter.regrets[-1:] * (TRIALS - len(meter.regrets))


def tuners() -> list[Tuner]:
    code = source_digest(
        *(f"ctbade_tune/search/{each}.py" for each in ("surrogate/transfer", "screened/opening"))
    )
    revision = own_revision() + code
    peer = Tuner.of("Syne Tune ZeroShot", zero_shot, peer_revision("syne-tune") + revision, 1)
    own = [Tuner.of(w, ours, revision, SEEDS, way=w) for w in [LEARNT, INITIAL, COLD, *MISLEADING]]
    return [*own[:3], peer, *own[3:]]


def added_seconds(sources: int = 50, rows: int = 1000, trials: int = 20) -> float:
    """CPU seconds a trial that they add to a study of 14 parameters, with reading and fitting."""
    f, rng = objectives.get("rastrigin", 14, shifted=True), np.random.default_rng(0)
    draws = rng.uniform(*np.transpose(f.bounds), (sources, rows, len(f.space)))
    tables = [pd.DataFrame(x, columns=list(f.space)).assign(value=f(x)) for x in draws]
    seconds = []
    for learn_from in (None, tables):
        started = time.process_time()
        tune(f, n_trials=trials, learn_from=learn_from, seed=0, **QUIET)
        seconds.append(time.process_time() - started)
    return (seconds[1] - seconds[0]) / trials
