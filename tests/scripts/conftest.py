import pytest


@pytest.fixture
def no_report(monkeypatch):
    """For a test of the command that reads no report, which takes longer than its trials."""
    monkeypatch.setattr("ctbade_tune.results.result.Result.report", lambda self, path: path)
