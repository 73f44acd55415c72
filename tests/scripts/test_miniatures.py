"""The command on each miniature, as a user types it."""

from pathlib import Path

import pytest

from ctbade_tune import load
from ctbade_tune.cli import main
from tests.scripts import miniatures as m


def run(words, trials=1, out="run"):
    return main(
        [
            "run",
            "sweep.yaml",
            f"--out={out}",
            f"--trials={trials}",
            "--seed=0",
            "--no-tracking",
            *words,
        ]
    )


def percent(lr):
    return 100 * m.score(lr)


@pytest.mark.parametrize(
    ("case", "right", "epochs", "source"),
    [
        (m.running_mean_in_brackets, percent, 3, "running mean"),
        (m.parameters_from_wandb_config, m.score, 1, "printed text"),
        (m.summary_without_a_colon, percent, 3, "* Acc@1"),
        (lambda folder: m.summary_without_a_colon(folder, "acc1"), percent, 3, "* Acc@1"),
        (m.splits_share_a_name, m.score, 3, "for the val split"),
        (m.one_epoch_is_nan, m.score, 3, "after 3 epochs"),
        (m.scores_only_in_wandb_log, m.score, 3, "from W&B"),
        (m.scores_only_in_tensorboard, m.score, 3, "from TensorBoard"),
        (m.scores_only_in_a_csv_log, m.score, 3, "CSV log in metrics.csv"),
        (m.name_is_spelled_otherwise, lambda lr: 1 - m.score(lr), 2, "'eval_loss'"),
        (m.null_for_hydra, m.score, 1, "val_acc="),
        (m.list_for_nargs, m.score, 1, "val_acc="),
    ],
)
def test_it_is_read_rightly_and_without_a_warning(
    case, right, epochs, source, capsys, caplog, no_report
):
    assert run(case("."), trials=2) == 0
    for trial in load("run").trials:
        assert trial.value == pytest.approx(right(trial.params["lr"]), abs=1e-3)
        assert trial.epochs == epochs and trial.curve[-1][1] == trial.value
    shown = capsys.readouterr().err.partition("Trial 0 was read so")[2]
    assert source in shown and "was read so" not in shown and not caplog.messages


@pytest.mark.parametrize(
    ("case", "trials", "words"),
    [
        (m.finished_training_is_resumed, 3, "{trial.directory}"),
        (m.best_epoch_is_kept, 1, "`summary: max`"),
        (m.folds_in_one_run, 1, "the epochs start again"),
        (m.tuned_on_the_test_set, 1, "Use 'val_acc' as the metric"),
        (m.keys_that_wandb_allows, 1, "apiVersion (line 8)"),
    ],
)
def test_it_draws_a_warning_with_a_cure(case, trials, words, caplog, no_report):
    assert run(case("."), trials) == 0
    assert sum(words in message for message in caplog.messages) == 1


def test_a_warning_is_repeated_at_the_end_and_its_cure_works(caplog, no_report):
    words = m.best_epoch_is_kept(".")
    assert run(words, trials=6) == 0 and caplog.text.count("`summary: max`") == 2
    caplog.clear()
    sweep = Path("sweep.yaml")
    sweep.write_text(sweep.read_text().replace("maximize", "maximize, summary: max"))
    assert run(words, out="best") == 0 and not caplog.messages
    [trial] = load("best").trials
    assert trial.value == max(value for _, value in trial.curve) != trial.curve[-1][1]
