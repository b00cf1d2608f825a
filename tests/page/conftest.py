import pytest


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def undrawn(monkeypatch):
    """Skip matplotlib's drawing, for tests of everything else."""
    monkeypatch.setattr("daskwfcm.page.figures._picture", lambda draw: "")
