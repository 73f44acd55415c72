"""From output, in pieces of any size, to a curve and a value."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctbade_tune.errors import TrialFailed
from ctbade_tune.scripts.output import MOST_LOG_BYTES, Line, Lines, Log
from ctbade_tune.scripts.reports import Reports
from ctbade_tune.scripts.scores import ScoreReader


def heard(*pieces, name="val_acc", max_epochs=None):
    curve, lines = {}, Lines()
    trial = SimpleNamespace(report=lambda value, epoch: curve.update({epoch: value}))
    reports = Reports({name: None}, trial, max_epochs)
    for piece in (*filter(None, pieces), b""):
        for line in lines.add(piece.encode() if isinstance(piece, str) else piece):
            reports.hear_line("stdout", line)
    reports.finish()
    return curve, reports.latest.get(name)


@pytest.mark.parametrize(
    "text",
    [
        "val_acc=0.9",
        "val_acc: 0.9, loss: 3",
        "[12:00:01] INFO loss=1 | val_acc = 9e-1.",
        "val_acc=.9 best_val_acc=0.95 val_acc_top5=1 val_acc/std=0.1",
        "val_acc: 0.9 (Best val_acc: 0.95)",
        "\x1b[32mval_acc\x1b[0m=\x1b[1m0.9\x1b[0m",
        "{'val_acc': tensor(0.9000, device='cuda:0')}",
        "val_acc=np.float64(0.9)",
        '{"val_acc": 0.9, "best": {"val_acc": 0.95}}',
        '{"metrics": {"val_acc": "0.9"}}',
    ],
)
def test_forms_of_one_score(text):
    assert heard(text) == ({1: 0.9}, 0.9)


@pytest.mark.parametrize(
    "text",
    [
        "best_val_acc=0.9",
        "best-val_acc: 0.9",
        "train/val_acc=0.9",
        "val_acc: 45/50",
        "val_acc: 0,9",
        "--val_acc=3",
        "val_acc: info",
        '{"best": {"val_acc": 0.9}}',
    ],
)
def test_what_is_no_score(text):
    assert heard(text) == ({}, None)


def test_a_name_with_two_meanings_in_one_line_is_refused_with_both():
    with pytest.raises(TrialFailed, match="'train loss' or 'val loss'"):
        heard("train loss: 1 val loss: 2", name="loss")
    assert heard("train loss: 1 val loss: 2", name="val loss")[1] == 2


def test_a_pattern():
    reader = ScoreReader({"acc": r"Accuracy: \d+/\d+ \((\S+)%\)"})
    assert reader.in_line("Test set: Accuracy: 9/10 (90%)") == {"acc": 90}


BAR = "\r 50%|█████     | 1/2 [00:01<00:01, 9.1it/s, val_acc={}]"
CASES = [
    ("val_acc=1\r\nval_acc=1\r\nval_acc=2", {1: 1, 2: 1, 3: 2}, 2),
    ("".join(f"{BAR.format(7)}{BAR.format(8)}\nval_acc={n}\n" for n in (1, 2)), {1: 1, 2: 2}, 2),
    (f"{BAR.format(7)}\r    \rval_acc=1\n{BAR.format(8)}\n", {1: 1}, 1),
    ("\rbatch 1 val_acc=7\rbatch 2 val_acc=8\nval_acc=1\n", {1: 1}, 1),
    ("".join(f"{BAR.format(7)}{BAR.format(n)}\n" for n in (1, 2)), {1: 1, 2: 2}, 2),
    ("\rEpoch 0: val_acc=1\rEpoch 1: val_acc=1\rEpoch 1: val_acc=2", {0: 1, 1: 2}, 2),
    ("5/5 ━━━━━ 1s - loss: 3\b\b\r5/5 ━━━━━ 1s - loss: 3 - val_acc: 1\n" * 2, {1: 1, 2: 1}, 1),
    ("epoch 1 val_acc=1\nepoch 2 val_acc=2\nepoch 1 val_acc=1\nepoch 2 val_acc=2", {1: 1, 2: 2}, 2),
    ("Epoch [5/10] val_acc=1\nEpoch [10/10] val_acc=2\nfinal val_acc=3", {5: 1, 10: 2}, 3),
    ("{'val_acc': 1, 'epoch': 0.75}\n{'val_acc': 2, 'epoch': 1.5}", {1: 1, 2: 2}, 2),
]


@pytest.mark.parametrize(("text", "curve", "value"), CASES)
def test_bars_ranks_and_summaries_are_no_epochs(text, curve, value):
    assert heard(text) == (curve, value)


@given(st.sampled_from(CASES), st.lists(st.integers(0, 300), max_size=8))
def test_where_the_output_is_cut_changes_nothing(case, cuts):
    content, ends = case[0].encode(), sorted(cuts)
    pieces = [content[a:b] for a, b in zip([0, *ends], [*ends, None], strict=True)]
    assert heard(*pieces) == case[1:]


def test_a_summary_after_the_last_epoch_is_only_the_value():
    assert heard("val_acc=1\nval_acc=2\nval_acc=3\n", max_epochs=2) == ({1: 1, 2: 2}, 3)


def test_a_long_log_keeps_its_start_and_its_end(tmp_path):
    log = Log(tmp_path / "log")
    for number in range(200):
        log.write([Line(f"{number} " + "x" * 50_000)])
    log.close()
    text = (tmp_path / "log").read_text()
    assert len(text) <= MOST_LOG_BYTES and text.startswith("0 ") and "\n199 " in text
    assert "left out" in text
