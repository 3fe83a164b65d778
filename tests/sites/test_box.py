from metafw.sites.box import Box
from metafw.spec.loading import load_spec


def test_a_folder_under_the_home_folder_is_one_place(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    analysis = load_spec({"mapper": {"kind": "glm", "formula": "y ~ x"}})
    box = Box(address="~/box", spec=analysis, timeout=0, say=print)
    box.put("a.json", {})
    assert list(tmp_path.rglob("a.json")) == [tmp_path / "home/box/a.json"]
    box.remove("a.json")
    assert list(tmp_path.rglob("a.json")) == []
