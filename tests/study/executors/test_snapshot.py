"""A script gives the same result with workers as without."""

import json
import textwrap
from pathlib import Path

from tests.helpers import run_python

FILES = {
    "options.py": """
        import argparse
        parser = argparse.ArgumentParser()
        parser.add_argument("--scale", type=float, default=1)
        args = parser.parse_args()
    """,
    "config.py": """
        import dataclasses, os

        RATE = 1
        SETTINGS = {"width": 1}
        PROCESS = os.getpid()

        class Flags:
            depth = 1

        @dataclasses.dataclass
        class Recipe:
            decay: float = 1

        recipe = Recipe()
    """,
    "later.py": "VALUE = 1",
    "lazy.py": """
        import threading
        loaded, lock = False, None

        def get():
            global loaded, lock
            if not loaded:
                loaded, lock = True, threading.Lock()
            return lock
    """,
    "script.py": """
        import json, os, pickle, random, warnings
        import numpy as np
        import torch
        from PIL import ImageFile
        from torch.utils.data import DataLoader

        import config, later, lazy, options
        from ctbade_tune import Float, tune

        class Squares(torch.utils.data.Dataset):
            def __len__(self):
                return 3

            def __getitem__(self, at):
                return at**2

        def warns():
            try:
                warnings.warn("strict", UserWarning)
            except UserWarning:
                return True
            return False

        def train(params, trial):
            import later

            trial.log(
                argument=options.args.scale, rate=config.RATE, width=config.SETTINGS["width"],
                depth=config.Flags.depth, decay=config.recipe.decay, later=later.VALUE,
                environment=int(os.environ["FACTOR"]), folder=int(open("number").read()),
                lazy=lazy.get() is not None,
                bytes=torch.zeros(1).element_size(), truncated=ImageFile.LOAD_TRUNCATED_IMAGES,
                deterministic=torch.are_deterministic_algorithms_enabled(), strict=warns(),
                pickled=len(pickle.loads(pickle.dumps(Squares()))),
            )
            draws = random.random() + np.random.rand() + torch.rand(1).item()
            if trial.number == 1 and config.PROCESS != DRIVER:
                spawning = DataLoader(Squares(), num_workers=1, multiprocessing_context="spawn")
                assert sum(spawning) == 5 and config.PROCESS == os.getpid()
                open("spawned", "w")
            return draws

        DRIVER = os.getpid()
        config.RATE = config.SETTINGS["width"] = config.Flags.depth = config.recipe.decay = 2
        later.VALUE = 2
        lazy.get()
        os.environ["FACTOR"] = "2"
        os.chdir("data")
        torch.set_default_dtype(torch.float64)
        torch.use_deterministic_algorithms(True)
        ImageFile.LOAD_TRUNCATED_IMAGES = True
        warnings.filterwarnings("error", "strict")
        outcomes = []
        for workers in ({}, {"trial_timeout": 200}):
            random.seed(0), np.random.seed(0), torch.manual_seed(0)
            result = tune(train, {"x": Float(0, 1)}, n_trials=2, tracking=False, **workers)
            outcomes.append([(t.value, t.metrics, t.error) for t in result.trials])
        json.dump(outcomes, open("outcomes.json", "w"))
    """,
}


def test_a_worker_sees_what_the_driver_saw():
    for name, text in FILES.items():
        Path(name).write_text(textwrap.dedent(text))
    Path("data").mkdir()
    Path("data/number").write_text("2")
    run_python("script.py", "--scale", "2")
    here, there = json.loads(Path("data/outcomes.json").read_text())
    assert here == there and Path("data/spawned").exists()
    assert [error for _, _, error in there] == [None, None]
    assert there[0][1]["argument"] == 2 and there[0][1]["bytes"] == 8


def test_interpreter_flags_travel_and_workers_draw_apart():
    code = """
        import random, sys
        from tests.helpers import quiet_tune

        random.seed(0)
        train = lambda params: sys.flags.utf8_mode * random.random()
        runs = [quiet_tune(train, n_trials=2, n_workers=2).trials for _ in range(2)]
        assert runs[0] == runs[1] and 0 != runs[0][0].value != runs[0][1].value != 0
    """
    run_python("-X", "utf8", "-c", textwrap.dedent(code))
