"""AutoGluon MultiModal on train.csv, val.csv and test.csv. It runs in an environment of its own."""

import sys

import pandas as pd
from autogluon.multimodal import MultiModalPredictor

seed, seconds = map(int, sys.argv[1:])
train, val, test = (pd.read_csv(f"{split}.csv") for split in ("train", "val", "test"))
two = train["label"].nunique() == 2
predictor = MultiModalPredictor(
    label="label",
    path="autogluon",
    problem_type="binary" if two else "multiclass",
    eval_metric="roc_auc" if two else "log_loss",
)
settings = {"model.timm_image.checkpoint_name": "resnet18.a1_in1k", "env.num_gpus": 0}
predictor.fit(train, tuning_data=val, time_limit=seconds, seed=seed, hyperparameters=settings)
predictor.predict_proba(test).sort_index(axis=1).to_csv("probabilities.csv", index=False)
