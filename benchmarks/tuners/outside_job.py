"""Run Ax or HEBO at its defaults, in an environment that has none of our code.

The first line of input holds the space, the seed and the number of trials. Each line of output is
a configuration, whose loss is the next line of input. The last one is the CPU time used.
"""

import json
import os
import sys
import time


def ax_search(space, seed, trials, train):
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    parameters = [
        ChoiceParameterConfig(name, kind["values"], "str", is_ordered=False)
        if "values" in kind
        else RangeParameterConfig(
            name,
            (kind["low"], kind["high"]),
            "int" if kind["whole"] else "float",
            scaling="log" if kind["log"] else "linear",
        )
        for name, kind in space.items()
    ]
    client = Client(random_seed=seed)
    client.configure_experiment(parameters=parameters)
    client.configure_optimization(objective="-loss")
    client.configure_generation_strategy(initialization_random_seed=seed)
    yield
    for _ in range(trials):
        [(number, params)] = client.get_next_trials(max_trials=1).items()
        client.complete_trial(number, raw_data={"loss": train(params)})


def hebo_search(space, seed, trials, train):
    import numpy as np
    import torch
    from hebo.design_space.design_space import DesignSpace
    from hebo.optimizers.hebo import HEBO

    np.random.seed(seed)  # noqa: NPY002, since HEBO draws from the global generator
    torch.manual_seed(seed)
    # The keys say whether a range is of whole numbers, and whether it is logarithmic.
    types = {(0, 0): "num", (0, 1): "pow", (1, 0): "int", (1, 1): "pow_int"}
    parameters = [
        {"name": name, "type": "cat", "categories": kind["values"]}
        if "values" in kind
        else {
            "name": name,
            "type": types[kind["whole"], kind["log"]],
            "lb": kind["low"],
            "ub": kind["high"],
        }
        for name, kind in space.items()
    ]
    search = HEBO(DesignSpace().parse(parameters), scramble_seed=seed)
    yield
    for _ in range(trials):
        row = search.suggest(n_suggestions=1)
        [params] = json.loads(row.to_json(orient="records", double_precision=15))
        search.observe(row, np.array([[train(params)]]))


def main():
    # Whatever the libraries print must not mix with the answers.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def train(params):
        print(json.dumps(params), file=answers, flush=True)
        return float(input())

    search = {"ax": ax_search, "hebo": hebo_search}[sys.argv[1]](**json.loads(input()), train=train)
    next(search)  # Imports and set-up are not timed.
    started = time.process_time()
    next(search, None)
    print(time.process_time() - started, file=answers, flush=True)


if __name__ == "__main__":
    main()
