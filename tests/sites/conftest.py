import pytest

from metafw import Result, Results


@pytest.fixture
def unsaved(monkeypatch):
    """Drawing a report for each case would take most of the time."""
    for cls in (Result, Results):
        monkeypatch.setattr(cls, "to_html", lambda own: "")
