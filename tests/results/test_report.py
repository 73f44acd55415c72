import sys

import pytest

from ctbade_tune import Choice, Float, Study, StudyError
from ctbade_tune.results.report.study_plots import PLOTS
from tests.helpers import SPACE, quiet_tune, with_curve


def test_the_frame_has_a_row_for_each_trial_and_no_clash_of_names():
    result = quiet_tune(with_curve, SPACE | {"value": Float(7, 8)}, n_trials=12, max_epochs=8)
    frame = result.to_dataframe()
    assert frame.value.tolist() == [trial.value for trial in result.trials]
    assert frame["params.value"].between(7, 8).all()
    assert (frame["params.extra"].isna() == (frame["params.kind"] == "a")).all()


def test_importance_finds_what_matters_despite_a_diverged_loss():
    space = {"idle": Float(0, 1), "minor": Choice(["a", "b"]), "major": Float(0, 1)}

    def train(params, trial):
        return 1e30 if trial.number == 5 else params["major"] + 0.25 * (params["minor"] == "a")

    shares = quiet_tune(train, space, n_trials=60, strategy="random").importance()
    assert list(shares) == ["major", "minor", "idle"] and shares["idle"] < 0.05
    assert sum(shares.values()) == pytest.approx(1)


def test_the_history_plot_follows_the_best_complete_trial():
    result = quiet_tune(with_curve, n_trials=15, max_epochs=8)
    [line] = result.plot("history").axes[0].lines
    assert line.get_ydata()[-1] == result.best_value


def test_users_text_stays_text_and_pyplot_is_not_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    odd = "<img onerror=x> $\\oops$ 名"

    def train(params, trial):
        if trial.number == 3:
            raise ValueError("</pre><script>")
        return params["x"]

    result = quiet_tune(train, {odd: Choice([odd, "_b", None]), "x": Float(-1, 1)}, n_trials=9)
    page = result.report("deep/page.html").read_text()
    assert page.count("data:image/png") == 5 and "Why trial 3 failed" in page
    for html in (page, result._repr_html_()):
        assert "<img onerror" not in html and "<script" not in html and "&lt;img onerror" in html


def test_of_many_parameters_only_the_few_that_matter_are_shown_and_only_as_a_hint():
    space = {f"x{at}y": Float(0, 1) for at in range(200)}
    result = quiet_tune(lambda params: params["x77y"], space, n_trials=40, strategy="random")
    page = result.report().read_text()
    assert "x77y" in page and sum(f"<th>{name}<" in page for name in space) == 30
    assert "x77y" in [
        label.get_text() for label in result.plot("parallel").axes[0].get_yticklabels()
    ]
    assert "only a hint, from 40 trials" in result.plot("importance").axes[0].get_xlabel()


def test_a_study_with_no_trials_can_be_viewed():
    result = Study(SPACE, tracking=False).result
    assert all(result.plot(kind).axes[0].texts for kind in PLOTS) and result.to_dataframe().empty
    assert "0 trials" in repr(result) and "0 trials" in result.report().read_text()
    with pytest.raises(StudyError, match="none of the 0 trials"):
        result.best_params  # noqa: B018
