"""AutoGluon MultiModal on train.csv, val.csv and test.csv. It runs in an environment of its own."""

import sys

import pandas as pd
from autogluon.multimodal import MultiModalPredictor
from PIL import Image

preset, seed, seconds = sys.argv[1], *map(int, sys.argv[2:])
train, val, test = (pd.read_csv(f"{split}.csv") for split in ("train", "val", "test"))
two = train["label"].nunique() == 2
predictor = MultiModalPredictor(
    label="label",
    path="autogluon",
    problem_type="binary" if two else "multiclass",
    eval_metric="roc_auc" if two else "log_loss",
)
settings = {"model.timm_image.checkpoint_name": "resnet18.a1_in1k", "env.num_gpus": 0}
if preset == "cpu":  # its defaults leave two cores time for a few dozen updates
    small = max(Image.open(train["image"][0]).size) <= 64
    settings |= {
        "model.timm_image.image_size": 64 if small else 112,
        "optim.lr": 1e-3,
        "env.batch_size": 16,
        "env.per_gpu_batch_size": 16,
    }
predictor.fit(train, tuning_data=val, time_limit=seconds, seed=seed, hyperparameters=settings)
predictor.predict_proba(test).sort_index(axis=1).to_csv("probabilities.csv", index=False)
