"""Tune a plain torch training loop: only `trial.report` and `trial.log` are added to it."""

import argparse

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

from ctbade_tune import Choice, Float, Int, Trial, tune

EPOCHS = 12

digits = load_digits()
images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
labels = torch.tensor(digits.target)
x_train, x_val, y_train, y_val = train_test_split(images, labels, stratify=labels, random_state=0)

space = {
    "lr": Float(1e-4, 1e-1, log=True),
    "channels": Int(4, 32, log=True),
    "batch_size": Choice([32, 64, 128], ordered=True),
    "optimizer": Choice(["adamw", "sgd"]),
    "momentum": Float(0.5, 0.99, when={"optimizer": ["sgd"]}),
}


def train(params: dict, trial: Trial) -> float:
    torch.manual_seed(trial.seed)
    width = params["channels"]
    model = nn.Sequential(
        nn.Conv2d(1, width, 3), nn.ReLU(), nn.Flatten(), nn.Linear(36 * width, 10)
    )
    if params["optimizer"] == "sgd":
        optimizer = torch.optim.SGD(model.parameters(), params["lr"], params["momentum"])
    else:
        optimizer = torch.optim.AdamW(model.parameters(), params["lr"])

    for epoch in range(1, EPOCHS + 1):
        for rows in torch.randperm(len(x_train)).split(params["batch_size"]):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x_train[rows]), y_train[rows]).backward()
            optimizer.step()
        with torch.no_grad():
            accuracy = (model(x_val).argmax(1) == y_val).float().mean()
        trial.report(accuracy, epoch)  # raises TrialStopped when this trial has lost

    trial.log(weights=sum(each.numel() for each in model.parameters()))
    torch.save(model.state_dict(), trial.directory / "weights.pt")
    return accuracy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=25)
    parser.add_argument("--out", default="runs/digits")
    args = parser.parse_args()
    result = tune(
        train,
        space,
        n_trials=args.trials,
        direction="maximize",
        max_epochs=EPOCHS,
        seed=0,
        run_dir=args.out,
    )
    print(f"validation accuracy {result.best_value:.3f} with {result.best_params}")
    print(
        f"weights in {result.best_directory}, plots in {result.report(f'{args.out}/report.html')}"
    )
