import pytest

from metafw import Result, Results
from metafw.sites import coordinator


@pytest.fixture
def unsaved(monkeypatch):
    """Drawing a report for each case would take most of the time."""
    monkeypatch.setattr(coordinator, "save_folder", lambda result, out: None)


@pytest.fixture
def undrawn(monkeypatch):
    """The same, where the saved results are read."""
    for cls in (Result, Results):
        monkeypatch.setattr(cls, "to_html", lambda own: "")
