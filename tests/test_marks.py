from helpers import ROOT


def test_the_list_of_slow_tests_names_none_that_is_gone():
    listed = [line.partition("::") for line in (ROOT / "tests/slow.txt").read_text("utf-8").split()]
    # The conformance kit's cases are inherited.
    kit = "".join(path.read_text("utf-8") for path in (ROOT / "metafw/testing").glob("*.py"))
    assert [
        name for file, _, name in listed if f"def {name}" not in (ROOT / "tests" / file).read_text("utf-8") + kit
    ] == []
