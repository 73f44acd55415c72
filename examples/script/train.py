"""An ordinary training script, which knows nothing of any tuner."""

import argparse

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--lr", type=float, default=1e-3)
parser.add_argument("--channels", type=int, default=8)
parser.add_argument("--batch-size", type=int, default=64)
parser.add_argument("--optimizer", choices=["adamw", "sgd"], default="adamw")
parser.add_argument("--momentum", type=float, default=0.9)
parser.add_argument("--epochs", type=int, default=12)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--save", help="a file for the weights")
args = parser.parse_args()

digits = load_digits()
images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
labels = torch.tensor(digits.target)
x_train, x_val, y_train, y_val = train_test_split(images, labels, stratify=labels, random_state=0)

torch.set_num_threads(1)  # a network this small gains nothing from more
torch.manual_seed(args.seed)
model = nn.Sequential(
    nn.Conv2d(1, args.channels, 3), nn.ReLU(), nn.Flatten(), nn.Linear(36 * args.channels, 10)
)
if args.optimizer == "sgd":
    optimizer = torch.optim.SGD(model.parameters(), args.lr, args.momentum)
else:
    optimizer = torch.optim.AdamW(model.parameters(), args.lr)

for epoch in range(1, args.epochs + 1):
    for rows in torch.randperm(len(x_train)).split(args.batch_size):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x_train[rows]), y_train[rows]).backward()
        optimizer.step()
    with torch.no_grad():
        accuracy = (model(x_val).argmax(1) == y_val).float().mean()
    print(f"epoch {epoch}: val_acc={accuracy:.4f}")

if args.save:
    torch.save(model.state_dict(), args.save)
