"""Scores from where scripts log them, in real processes and with the formats' own libraries."""
# ruff: noqa: E501

import json
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctbade_tune import Choice, Script, StudyError
from ctbade_tune.scripts.reading.formats import PARSERS
from tests.helpers import free_port, quiet_tune

START = (
    "import csv, json, os, sys, time\nx = json.loads(os.environ['CTBADE_TRIAL_PARAMETERS'])['x']\n"
)
WRITERS = {
    "wandb": ("import wandb; wandb.init()", "wandb.log({'val': {'acc': value}})"),
    "tensorboard": (
        "from tensorboard.summary import Writer; writer = Writer('logs/validation')",
        "writer.add_scalar('epoch_accuracy', value, step=10 * epoch); epoch == 2 and writer.close()",
    ),
    "csv": (
        "rows = csv.writer(open('log.csv', 'w'), delimiter=';'); rows.writerow(['epoch', 'val_acc'])",
        "rows.writerow([epoch, value])",
    ),
    "jsonl": (
        "",
        "print(json.dumps({'val_acc': value, 'epoch': epoch}), file=open('log.txt', 'a'))",
    ),
}


def written(body, metric="val_acc", flags=(), **keys):
    Path("train.py").write_text(START + textwrap.dedent(body))
    return Script([sys.executable, *flags, "train.py"], metric, **keys)


def one_trial(script, x=1):
    [trial] = quiet_tune(script, {"x": Choice([x])}, n_trials=1).trials
    return trial


@pytest.mark.parametrize("source", WRITERS)
def test_a_log_is_read_while_the_script_runs(source):
    setup, log = WRITERS[source]
    script = written(f"""
        {setup}
        for epoch in 1, 2:
            value = epoch / 4
            print('val_acc=9')
            {log}
            time.sleep(600 * int(os.environ['CTBADE_TRIAL_NUMBER']))
    """)
    first, second = quiet_tune(script, {"x": Choice([1, 2])}, total_epochs=3, max_epochs=2).trials
    assert (first.curve, first.value) == ([(1, 0.25), (2, 0.5)], 0.5)
    assert (second.state, second.curve) == ("stopped", [(1, 0.25)])


def test_trials_that_share_one_file_read_only_their_own_rows():
    Path("log.csv").write_text("epoch,val_acc\n1,99\n")
    script = written("""
        open(f"ready-{x}", "w").close()
        while not all(os.path.exists(f"ready-{n}") for n in (1, 2)):
            time.sleep(0.01)
        for epoch in 1, 2, 3:
            with open("log.csv", "a") as file:
                file.write(f"{epoch},{x + epoch / 10}\\n")
            time.sleep(0.05)
    """)
    for trial in quiet_tune(script, {"x": Choice([1, 2])}, n_trials=2, n_workers=2).trials:
        assert trial.curve == [(epoch, trial.params["x"] + epoch / 10) for epoch in (1, 2, 3)]
    assert len(Path("log.csv").read_text().splitlines()) == 8


def test_without_the_hooks_the_trials_own_folder_is_read_and_the_error_says_so():
    body = "open(os.environ['{}'] + '/log.csv', 'w').write('epoch,val_acc\\n1,0.5\\n2,0.6')"
    assert one_trial(written(body.format("CTBADE_TRIAL_DIRECTORY"), flags=["-S"])).value == 0.6
    with pytest.raises(StudyError, match="without -I or -S"):
        one_trial(written("open('log.csv', 'w').write('epoch,val_acc\\n1,0.5')", flags=["-S"]))


@pytest.mark.skipif(sys.platform != "linux", reason="open files are found in /proc")
def test_an_event_file_that_python_does_not_write_is_found_among_the_open_files():
    from tensorboardX import SummaryWriter

    with SummaryWriter("made") as writer:
        writer.add_scalar("val_acc", 0.5, 1)
    script = written("""
        [made] = os.listdir("made")
        os.write(os.open(made, os.O_WRONLY | os.O_CREAT), open(f"made/{made}", "rb").read())
        other = open(f"made/{made}", "rb")
        time.sleep(1.5)
    """)
    assert one_trial(script).curve == [(1, 0.5)]


def test_a_table_of_images_is_no_log_and_two_logs_are_two_readings():
    table = "open('images.csv', 'w').write('image,val_acc\\na.png,1\\nb.png,0\\n')\n"
    assert one_trial(written(table + "print('val_acc=0.5')")).value == 0.5
    body = "for n, name in enumerate('ab'): open(name + '.csv', 'w').write(f'step,val_acc\\n1,{n}')"
    with pytest.raises(StudyError, match=r"(?s)(source: '[ab].csv'.*){2}"):
        one_trial(written(body))
    assert one_trial(written(body, source="a.csv")).value == 0


def test_the_hooks_leave_the_script_as_it_was(monkeypatch):
    Path("own").mkdir()
    Path("own/sitecustomize.py").write_text("MARK = 0.5")
    Path("wandb").mkdir()
    script = written("""
        import gzip, pathlib, pickle, sitecustomize
        class Holder: opener = open
        Holder().opener("a.json", "w").write("{}")
        pathlib.Path("b.txt").write_bytes(b"\\xff")
        assert open("a.json").read() == "{}" and pickle.loads(pickle.dumps(open)) is open
        assert not any("startup" in folder for folder in sys.path)
        print("val_acc:", sitecustomize.MARK, file=open("c.jsonl", "w"))
        print(json.dumps({"val_acc": sitecustomize.MARK}), file=open("c.jsonl", "a"))
    """)
    command = ["env", "PYTHONPATH=own", *script._command.words]
    assert one_trial(Script(command, "val_acc")).value == 0.5


@given(
    st.sampled_from(["csv", "jsonl"]),
    st.lists(st.floats(0, 1), min_size=1, max_size=8),
    st.lists(st.booleans(), min_size=8, max_size=8),
    st.integers(1, 40),
)
def test_each_record_counts_once_however_its_file_is_written(kind, values, rewrites, size):
    records = [{"epoch": epoch, "val_acc": value} for epoch, value in enumerate(values)]
    header = "epoch,val_acc\r\n" if kind == "csv" else ""
    rows = [f"{r['epoch']},{r['val_acc']}\r\n" if header else json.dumps(r) + "\n" for r in records]
    log, found = PARSERS[kind](Path("log"), lambda keys: True), []
    for count, row in enumerate(rows):
        is_whole = rewrites[count] or not count
        log.begin(appends=not is_whole)
        content = (header + "".join(rows[: count + 1]) if is_whole else row).encode()
        for start in range(0, len(content), size):
            found += log.add(content[start : start + size])
    assert [float(record["val_acc"]) for record in found] == values


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ("csv", "Run 7\nepoch;val_acc\n(count);(share)\n1;0,5\n"),
        ("jsonl", '{"epoch": 1, "loss": nan, "val_acc": tensor(0.5),}\n'),
        ("jsonl", '{"epoch": 1, "val_acc": 0.5, "scores": [' + "1, " * 90_000 + "1]}\n"),
    ],
    ids=["titled", "faulty", "long"],
)
def test_logs_as_people_write_them(kind, content):
    log, found = PARSERS[kind](Path("log"), lambda keys: "val_acc" in keys), []
    for start in range(0, len(content), size := len(content) // 9):
        assert log.is_wanted
        found += log.add(content[start : start + size].encode())
    assert [float(record["val_acc"]) for record in found] == [0.5]


@given(st.sampled_from([*PARSERS]), st.lists(st.binary(max_size=40), max_size=5))
def test_any_bytes_give_records_or_nothing(kind, pieces):
    log = PARSERS[kind](Path("log"), lambda keys: True)
    log.begin(appends=False)
    assert all(isinstance(record, dict) for piece in pieces for record in log.add(piece))


SWEEP = """
command: ["${interpreter}", train.py]
metric: {name: val_acc, goal: maximize}
parameters:
  lr: {value: 1e-5}
  opt: {parameters: {momentum: {value: 0.5}}}
  a.b: {value: [1, null]}
"""
CONFIGURED = """
import wandb
wandb.login()
run = wandb.init(config={"lr": 1, "opt": {"momentum": 0.9, "name": "sgd"}})
assert dict(run.config) == {"lr": 1e-5, "opt": {"momentum": 0.5, "name": "sgd"}, "a.b": [1, None]}
run.define_metric("val_acc", summary="max")
for value in 0.1, 0.3, 0.2:
    wandb.log({"val_acc": value, "picture": object.__name__ * 9})
run.summary["size"] = 7
print("mode", run.settings.mode)
"""


@pytest.mark.parametrize("mode", [None, "disabled"])
def test_wandb_config_is_filled_and_no_account_is_needed(mode, monkeypatch, tmp_path):
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    monkeypatch.delenv("WANDB_MODE")
    ours = {"HOME": tmp_path, "NETRC": tmp_path / "none", "PATH": Path(sys.executable).parent}
    ours |= {"WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}", "WANDB_MODE": mode}
    for name, value in ours.items():
        if value:
            monkeypatch.setenv(name, f"{value}:/usr/bin:/bin" if name == "PATH" else str(value))
    Path("train.py").write_text(CONFIGURED)
    Path("sweep.yaml").write_text(SWEEP)
    script = Script.from_sweep("sweep.yaml")
    result = quiet_tune(script, None, n_trials=1, run_dir="run", limits={"size": (None, 9)})
    [trial] = result.trials
    assert (trial.value, trial.epochs, trial.metrics) == (0.3, 3, {"size": 7})
    assert f"mode {mode or 'offline'}" in Path("run/logs/0000.log").read_text()
    if not mode:
        monkeypatch.setenv("WANDB_MODE", "offline")
        subprocess.run(shlex.split(script.command_for(result)), check=True, capture_output=True)


def test_a_command_without_parameters_is_refused_if_the_script_does_not_use_wandb():
    Path("train.py").write_text("print('val_acc=1')")
    Path("sweep.yaml").write_text(SWEEP)
    with pytest.raises(StudyError, match=r"add `- \$\{args\}`"):
        quiet_tune(Script.from_sweep("sweep.yaml"), None, n_trials=5)
