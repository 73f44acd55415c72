import argparse
import os
import time
from pathlib import Path

import torch
from torch import distributed

parser = argparse.ArgumentParser()
parser.add_argument("--offset", type=float)
offset = parser.parse_args().offset
distributed.init_process_group("gloo")
Path(f"rank-{os.getpid()}").touch()
for epoch in range(1, 5):
    loss = torch.tensor((offset + 1 / epoch) / 2)
    distributed.all_reduce(loss)
    print(f"epoch {epoch} loss={loss:.4f}")
    time.sleep(600 * (epoch == 3))  # the study's epochs have run out, so it must be ended
