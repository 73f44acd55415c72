"""Miniature training scripts, after the ways of real ones. Each docstring gives the right result.

Each writes `train.py` and `sweep.yaml` into a folder, and returns the words that end the command.
Nothing is trained: the true score is `score(lr)`.
"""

import math
import sys
from pathlib import Path
from textwrap import dedent

LR = "  lr: {distribution: log_uniform_values, min: 0.0001, max: 0.1}\n"
HEAD = "import math\nscore = lambda lr: 0.9 - 0.1 * (math.log10(lr) + 3) ** 2\n"
FLAGS = """import argparse
parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float, default=0.05)
lr = parser.parse_known_args()[0].lr
acc = score(lr)
"""


def score(lr):
    return 0.9 - 0.1 * (math.log10(lr) + 3) ** 2


def _write(folder, body, metric="val_acc", goal="maximize", more="", flags=True):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "train.py").write_text(HEAD + FLAGS * flags + dedent(body).lstrip("\n"))
    sweep = f"metric: {{name: '{metric}', goal: {goal}}}\nparameters:\n{LR}{more}"
    (folder / "sweep.yaml").write_text(sweep)
    return ["--", sys.executable, "train.py"]


def running_mean_in_brackets(folder):
    """timm's log. Right: 100 * score(lr), the mean in brackets, and one report an epoch."""
    body = """
    import sys
    for epoch in range(3):
        print(f"Train: {epoch} [   9/10 (100%)]  Loss: 1.21 (1.34)  LR: {lr:.3e}", file=sys.stderr)
        mean, last = 100 * acc - 2 * (2 - epoch), 12.5 * round(2 * math.log10(lr) + 9)
        for batch, now, so_far in (0, 93.75, 93.75), (7, last, mean):
            print(f"Test: [{batch:>4d}/7]  Time: 0.031 (0.044)  Loss:   0.912 ( 1.020)  "
                  f"Acc@1: {now:>7.3f} ({so_far:>7.3f})  Acc@5: 100.000 ( 98.100)", file=sys.stderr)
    print(f"*** Best metric: {mean} (epoch 2)", file=sys.stderr)
    """
    return _write(folder, body, "Acc@1")


def parameters_from_wandb_config(folder):
    """No flags, and lr comes from `wandb.config`. Right: score(lr)."""
    body = """
    import wandb
    wandb.init(project="miniature", config={"lr": 0.05})
    print(f"epoch 1 val_acc={score(wandb.config.lr):.6f}")
    wandb.finish()
    """
    return _write(folder, body, flags=False)


def finished_training_is_resumed(folder):
    """A fixed output folder holds the first trial's last checkpoint, so no other trial trains.

    Right: a warning that all scores are the same, which names {trial.directory}."""
    body = """
    from pathlib import Path
    checkpoint = Path("output/checkpoint-300")
    if checkpoint.exists():
        print(f"Picking up {checkpoint}; 0 steps remain")
    else:
        checkpoint.parent.mkdir()
        checkpoint.write_text(str(acc))
    print({"eval_accuracy": float(checkpoint.read_text()), "epoch": 3.0})
    """
    return _write(folder, body, "eval_accuracy")


def summary_without_a_colon(folder, metric="Acc@1"):
    """torchvision's log. Right: 100 * score(lr), from the line with the star, for `acc1` too."""
    body = """
    for epoch in range(3):
        mean, batch = 100 * acc - 2 * (2 - epoch), 12.5 * round(2 * math.log10(lr) + 9)
        print(f"Epoch: [{epoch}]  [ 0/40]  eta: 0:00:09  lr: {lr}  acc1: 25.0000 (25.0000)")
        print("Test:  [  0/130]  eta: 0:00:02  loss: 0.4100 (0.4100)  acc1: 93.7500 (93.7500)")
        print(f"Test:  [100/130]  eta: 0:00:00  acc1: {batch:.4f} ({mean + 1:.4f})")
        print(f" * Acc@1 {mean:.3f} Acc@5 98.100")
    """
    return _write(folder, body, metric)


def best_epoch_is_kept(folder):
    """The script keeps its best epoch, and says so. Right: score(lr), or a warning that the last
    epoch is not the best."""
    body = """
    for epoch, value in enumerate([acc - 0.1, acc, acc - 0.05, 1.2 - acc], 1):
        print(f"epoch {epoch} val_acc: {value:.6f}")
    print(f"Best val_acc: {acc:.6f} (epoch 2), saved as best.pt")
    """
    return _write(folder, body)


def folds_in_one_run(folder):
    """Three folds. Right: their mean, score(lr), or a warning that the epochs start again."""
    body = """
    luck = 0.1 * (math.log10(lr) + 2.5)
    for fold, final in enumerate([acc - 2 * luck, acc, acc + 2 * luck], 1):
        for epoch in 1, 2, 3:
            print(f"Fold {fold} Epoch {epoch}/3 val_acc: {final - 0.02 * (3 - epoch):.6f}")
    """
    return _write(folder, body)


def splits_share_a_name(folder):
    """Right: the refusal that `Train acc: 0.9 Val acc: 0.8` gets, or else score(lr), from Val."""
    body = """
    for epoch in 1, 2, 3:
        val, test = acc - 0.02 * (3 - epoch), 0.9 + 0.05 * math.log10(lr)
        print(f"Epoch {epoch} | Train loss: 0.12 acc: 0.99 | Val loss: 0.61 acc: {val:.6f} "
              f"| Test loss: 0.63 acc: {test:.6f}")
    """
    return _write(folder, body, "acc")


def one_epoch_is_nan(folder):
    """The first epoch's F1 is 0/0, and then all is well. Right: score(lr)."""
    body = """
    for epoch, value in enumerate([math.nan, acc - 0.1, acc], 1):
        print(f"epoch {epoch} loss: {1 / epoch:.4f} val_f1: {value:.6f}")
    """
    return _write(folder, body, "val_f1")


def scores_only_in_wandb_log(folder):
    """Right: score(lr), with three reports."""
    body = """
    import wandb
    wandb.init(project="miniature")
    for epoch in range(3):
        wandb.log({"train/loss": 1 / (1 + epoch)})
        wandb.log({"epoch": epoch, "val/acc": acc - 0.02 * (2 - epoch)})
    """
    return _write(folder, body, "val/acc")


def scores_only_in_tensorboard(folder):
    """Right: score(lr) as a float32, from this trial's event file."""
    body = """
    from tensorboardX import SummaryWriter
    import time
    with SummaryWriter(f"runs/{time.time_ns()}") as writer:
        for epoch in range(3):
            writer.add_scalar("train/acc", 0.99, 40 * (epoch + 1))
            writer.add_scalar("val/acc", acc - 0.02 * (2 - epoch), 40 * (epoch + 1))
    """
    return _write(folder, body, "val/acc")


def scores_only_in_a_csv_log(folder):
    """Lightning's CSVLogger: a new version each run, and empty cells. Right: score(lr)."""
    body = """
    from pathlib import Path
    log = Path(f"lightning_logs/version_{len(list(Path().glob('lightning_logs/*')))}")
    log.mkdir(parents=True)
    rows = ["epoch,step,train_loss,val_acc"]
    for epoch in range(3):
        step = 40 * epoch + 39
        rows += [f"{epoch},{step},,{acc - 0.02 * (2 - epoch)}", f"{epoch},{step},0.5,"]
    (log / "metrics.csv").write_text("\\r\\n".join(rows) + "\\r\\n")
    """
    return _write(folder, body)


def name_is_spelled_otherwise(folder):
    """The Hugging Face Trainer prints `eval_loss`, which W&B knows as `eval/loss`.

    Right: 1 - score(lr)."""
    body = """
    for epoch in 1.0, 2.0:
        print({"loss": 0.7, "learning_rate": lr, "epoch": epoch})
        print({"eval_loss": 1 - acc + 0.1 * (2 - epoch), "eval_runtime": 0.4, "epoch": epoch})
    """
    return _write(folder, body, "eval/loss", "minimize")


def tuned_on_the_test_set(folder):
    """Right: a warning that the test score is no longer a fair estimate, as `val_acc` is there."""
    body = """print(f"epoch 1 val_acc={acc - 0.01:.6f} test_acc={acc:.6f}")\n"""
    return _write(folder, body, "test_acc")


def null_for_hydra(folder):
    """Right: `clip=null`, and so score(lr)."""
    body = """
    import hydra
    @hydra.main(version_base=None)
    def main(cfg):
        assert cfg.clip is None or cfg.clip > 0
        print(f"val_acc={score(cfg.lr):.6f}")
    main()
    """
    words = _write(folder, body, more="  clip: {values: [null, 1.0]}\n", flags=False)
    return [*words, "${args_append_hydra}"]


def list_for_nargs(folder):
    """Right: `--milestones 30 60`, and so score(lr), or a refusal that says how to pass a list."""
    body = """
    parser.add_argument("--milestones", type=int, nargs="+")
    assert len(parser.parse_args().milestones) == 2
    print(f"val_acc={acc:.6f}")
    """
    words = _write(folder, body, more="  milestones: {values: [[30, 60], [20, 40]]}\n")
    return [*words, "${args_no_equals}"]


def keys_that_wandb_allows(folder):
    """All four are in W&B's schema. Right: score(lr), with a note of what is ignored."""
    more = (
        "  opt:\n    distribution: categorical_w_probabilities\n"
        "    values: [sgd, adam]\n    probabilities: [0.7, 0.3]\n"
        "apiVersion: v1\nkind: sweep\nmethod: custom\n"
    )
    return _write(folder, """print(f"val_acc={acc:.6f}")\n""", more=more)
