"""From output, in pieces of any size, to a curve and a value."""
# ruff: noqa: E501

import re

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ctbade_tune.errors import TrialFailed, TrialStopped
from ctbade_tune.scripts.output import MOST_LOG_BYTES, Line, Log
from tests.scripts.hearing import heard, listening, outcome, print_to, read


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
        '{"mode": "val", "accuracy": 0.9}',
        "Train Acc: 0.5 | Val Acc: 0.9",
        "Validation accuracy 0.9",
        "[valid] loss: 3 acc: 0.9",
        "{'eval_accuracy': '0.9', 'eval_runtime': '3'}",
        "valAcc=0.9",
        "acc/val = 0.9",
        "│    val/acc    │    0.9    │",
        "Val Acc (%): 0.9",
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
        "Best Validation Accuracy: 0.9",
        "Test acc: 0.9",
        "acc: 0.9",
        "val_acc5: 0.9",
        "val_acc 5 epochs ago",
        "val_acc improved from 0.8 to 0.9",
    ],
)
def test_what_is_no_score(text):
    assert heard(text) == ({}, None)


def epochs(*lines, count=3):
    """Return the lines once for each epoch. `{e}` is the epoch, and `{v}` a tenth of it."""
    return "".join(f"{line}\n".format(e=e, v=e / 10) for e in range(1, count + 1) for line in lines)


RISING = {1: 0.1, 2: 0.2, 3: 0.3}
BATCHES = "Val [1/2] acc: 0.75", "Val [2/2] acc: 0.55"


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("acc", ["Epoch {e}", "Train [1/2] acc: 0.9", "Train [2/2] acc: 0.8", "Val acc: {v}"]),
        ("acc", ["Val acc: {v}", "Train acc: 0.9", "Test acc: 0.7"]),
        ("acc", [*BATCHES, "Val: total time 0:00:01", " * acc {v}"]),
        ("val_acc", [*BATCHES, "Val acc: {v}"]),
        ("acc", ["Test: [0/1] acc: 0.7 (0.7)", "Test: [1/1] acc: 0.9 ({v})"]),
        ("acc", ["[0/2] acc: 0.7 (0.7)", "[1/2] acc: 0.9 (0.8)", "Averaged: acc: 0.9 ({v})"]),
        ("acc", ["batch 1 acc: 0.7 avg acc: 0.7", "batch 2 acc: 0.9 avg acc: {v}"]),
        ("loss", ["epoch {e} step {e}0 loss=7", "epoch {e} step {e}5 loss=8", "epoch {e} loss={v}"]),
        ("loss", ["step {e}0 loss=7", "step {e}5 loss=8", "epoch {e} loss={v}"]),
        ("val_acc", ["[{e}/3] val_acc={v}"]),
        ("val_acc", ["step {e}00 val_acc={v}", "saved with val_acc={v}"]),
        ("val_acc", ["12/25 10:00:0{e} - INFO - val_acc={v}"]),
        ("val_acc", ["Epoch {e}/3", "val_acc={v}", "val_acc={v}"]),
        ("accuracy", ["accuracy: {v} balanced accuracy: 0.9"]),
        ("top1", ["Top-1 accuracy: {v}%, Top-5 accuracy: 0.9%"]),
        ("Accuracy", ["Test set: Average loss: 0.03, Accuracy: {e}/1000 (0%)"]),
        ("val_acc", ["val_acc=0.99", '{{"epoch": {e}, "val_acc": {v}}}']),
    ],
)  # fmt: skip
def test_an_epochs_figure_is_told_from_the_others(name, lines):
    found = read(epochs(*lines), name=name)
    assert (found.curve, found.value, found.doubts) == (pytest.approx(RISING), 0.3, set())


def test_a_setting_called_epoch_and_a_score_before_training_are_no_epochs():
    assert heard("max epoch: 1\nepoch: 50\n" + epochs("val_acc={v}")) == (RISING, 0.3)
    assert heard("val_acc=0.01\n" + epochs("epoch {e} val_acc={v}")) == (RISING, 0.3)
    assert heard("val_acc=0.01\n" + epochs("epoch {e} Val Acc: {v}")) == (RISING, 0.3)


@pytest.mark.parametrize(
    ("name", "lines", "values"),
    [
        ("loss", ["train loss: 7 val loss: {v}"], [7, 0.3]),
        ("acc", ["epoch {e} cat acc: 0.9 dog acc: {v}"], [0.9, 0.3]),
        ("Acc@1", ["Test: Acc@1 0.9", "Test: EMA Acc@1 {v}"], [0.9, 0.3]),
        ("acc", ["Test: [1/1] acc: 0.5 (0.9)", "Test (EMA): [1/1] acc: 0.5 ({v})"], [0.9, 0.3]),
        ("acc", [*BATCHES, "Epoch {e} acc: {v}"], [0.55, 0.3]),
        ("val acc", ["val/acc=0.9 eval_accuracy={v}"], [0.3, 0.9]),
    ],
)
def test_two_readings_are_shown_with_lines_that_choose_them(name, lines, values):
    with pytest.raises(TrialFailed, match="2 readings") as refusal:
        heard(text := epochs(*lines), name=name)
    cures = re.findall(r"(?m)^    (.*)$", str(refusal.value))
    assert [heard(text, **{"name": name} | yaml.safe_load(cure))[1] for cure in cures] == values


@pytest.mark.parametrize(
    ("name", "text", "doubts"),
    [
        ("acc", epochs(*BATCHES), {"batch"}),
        ("acc", epochs("[0/130] acc: 1 (1)", "[100/130] acc: 1 (0.5)"), {"batch"}),
        ("val_acc", epochs("epoch {e} val_acc={v}") + epochs("epoch {e} val_acc={e}"), {"restart"}),
        ("val_acc", epochs("Epoch {e}", "val_acc={v}") + epochs("Epoch {e}", "val_acc={e}"), {"restart"}),
        ("val_acc", epochs("epoch {e} val_acc={v}") + epochs("epoch {e} val_acc={e}") + "mean val_acc=2", set()),
        ("val_acc", "val_acc=2\nSaving the best model\nval_acc=1", {"best epoch"}),
        ("val_acc", "val_acc=1\nval_acc=2\nSaving the best model", set()),
        ("val_acc", "load_best_model_at_end=False\nval_acc=2\nval_acc=1", set()),
        ("test_acc", "test_acc=1", {"test"}),
        ("acc", "Test acc: 0.5", set()),
        ("acc", "val_acc=0.6\nTest acc: 0.5", {"test"}),
    ],
)  # fmt: skip
def test_doubts(name, text, doubts):
    assert read(text, name=name).doubts == doubts


def test_a_training_that_is_longer_than_was_said_keeps_its_curve():
    found = read(epochs("val_acc={v}", count=6), max_epochs=3)
    assert found.doubts == {"length"} and max(found.curve) == 6 and found.value == 0.6


@pytest.mark.parametrize(("summary", "value"), [("last", 2), ("max", 3), ("min", 1)])
def test_the_summary_is_of_epochs_and_never_of_a_batch(summary, value):
    text = "".join(f"[0/1] acc: 9 (9)\n[1/1] acc: 0 ({mean})\n" for mean in (1, "nan", 3, 2))
    assert heard(text, name="acc", summary=summary) == ({1: 1, 3: 3, 4: 2}, value)


def test_only_a_run_of_nan_ends_a_trial():
    assert heard("val_acc=nan\n" * 5 + "val_acc=1\nval_acc=nan\nval_acc=2") == ({6: 1, 8: 2}, 2)
    with pytest.raises(TrialFailed, match="NaN for 3 epochs"):
        heard("val_acc=1\n" + "val_acc=nan\n" * 3)


def test_a_log_is_preferred_and_then_it_alone_can_stop_a_trial():
    def train(reports, value):
        for epoch in 1, 2, 3:
            print_to(reports, "val_acc=0.01")
            reports.hear_record({"epoch": epoch, "val/acc": value}, "wandb")

    train((first := listening(max_epochs=3))[0], 0.9)
    found = outcome(*first)
    assert (found.curve, found.value) == ({1: 0.9, 2: 0.9, 3: 0.9}, 0.9)
    later = {"max_epochs": 3, "earlier": found.reading, "thresholds": [(1, -0.5)]}
    train(listening(**later)[0], 0.9)
    with pytest.raises(TrialStopped, match="at epoch 1"):
        train(listening(**later)[0], 0.4)
    assert read("val_acc=0.9", **later).doubts == {"source"}


def test_a_study_keeps_to_its_source_when_a_better_one_appears():
    reports, trial = listening(earlier=read("val_acc=0.5").reading)
    print_to(reports, "val_acc=0.6")
    reports.hear_record({"val_acc": 60}, "wandb")
    assert outcome(reports, trial).value == 0.6


def test_a_value_that_is_logged_at_the_end_takes_its_curve_from_the_output():
    reports, trial = listening()
    print_to(reports, epochs("val_acc={v}"))
    reports.hear_record({"val_acc": 0.25}, "wandb", is_summary=True)
    found = outcome(reports, trial)
    assert (found.curve, found.value) == (RISING, 0.25)


@pytest.mark.parametrize(("scale", "source"), [(1, "output"), (100, "csv")])
def test_a_log_that_comes_at_the_end_yields_the_curve_only_to_the_same_numbers(scale, source):
    reports, trial = listening()
    print_to(reports, epochs("val_acc={v}"))
    for epoch, value in RISING.items():
        reports.hear_record({"epoch": epoch, "val_acc": scale * value}, "csv", "log.csv")
    assert outcome(reports, trial).reading["curve"][0] == source


def test_a_pattern():
    assert heard("Accuracy on 10 images: 90 %", pattern=r"images: (\S+)") == ({1: 90}, 90)


@pytest.mark.parametrize("filler", ["x", " ", "a=1, ", "\r", "1", "val ", "(", "1/"])
@pytest.mark.parametrize("length", [6000, 99_985, 400_000])
def test_a_score_is_read_however_long_its_line(filler, length):
    text = f"val_acc=0.1\n{filler * (length // len(filler))} val_acc=0.123456 {'y' * 70_000}\n"
    pieces = [text[start : start + 2**16] for start in range(0, len(text), 2**16)]
    assert heard(*pieces)[1] == 0.123456


def test_an_overlong_json_line_stays_in_its_series():
    text = '{"val_acc": 1}\n{"scores": [' + "0.5, " * 60_000 + '0], "val_acc": 2}\n'
    assert heard(text[:150_000], text[150_000:]) == ({1: 1, 2: 2}, 2)


def test_a_very_long_curve_is_thinned_and_keeps_its_end():
    curve, value = heard("".join(f"val_acc={n}\n" for n in range(1, 4001)))
    assert len(curve) < 1200 and curve[4000] == value == 4000


WORDS = 'val_acc acc Val Epoch best batch = : 0.5 3 1/2 [ ] ( ) nan { } " \r \n \x1b[ % e9 ²'


@given(st.lists(st.sampled_from([*WORDS.split(" "), " "]) | st.text(max_size=3), max_size=60))
def test_any_output_gives_an_ordered_curve_or_a_refusal(words):
    try:
        curve, _ = heard("".join(words))
    except TrialFailed:
        return
    assert list(curve) == sorted(curve) and all(value == value for value in curve.values())


@given(
    st.lists(st.integers(1, 9999).map(lambda n: n / 10_000), min_size=2, max_size=6),
    st.sampled_from(["val_acc={}", "Val Acc: {}", "eval/accuracy {}", "'valid_acc': '{}',"]),
    st.sampled_from(["", "Epoch {}/9 ", "Epoch {}\n", "[{}/9] ", "2027-01-02 10:00:0{} INFO "]),
    st.lists(st.sampled_from(["train_acc=0.5", "lr=0.1", "best_val_acc=2", "Train [1/2] acc: 1"])),
)
def test_the_curve_is_what_was_printed_whatever_lies_between(values, form, lead, noise):
    lines = [lead.format(n) + form.format(value) for n, value in enumerate(values, 1)]
    text = "".join("\n".join([*noise, line, ""]) for line in lines)
    assert heard(text) == (dict(enumerate(values, 1)), values[-1])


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
