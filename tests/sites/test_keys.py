"""`metafw key`, the `consortium` block, and what the commands make of both."""

import importlib
import os
import re
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml
from parties import LOGISTIC, ROWS, Parties, consortium_in

import metafw
from metafw.cli.app import cli
from metafw.sites.keys import PrivateKey, PublicKey, stream
from metafw.spec.json_schema import spec_schema
from metafw.spec.loading import load_any
from metafw_plugins import GLM

A, B, C, D = (str(PrivateKey.generate().public) for _ in range(4))
BLOCK = {"coordinator": A, "sites": {"east": B, "north": C, "west": D}, "masked": True}


def here(line):
    return cli.main(line.split(), "metafw", standalone_mode=False)


def test_a_key_is_private_is_never_overwritten_and_prints_its_public_half(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    here("key our.key")
    printed, private = capsys.readouterr(), Path("our.key").read_text()
    assert printed.out == f"{PrivateKey.read(Path('our.key')).public}\n" == f"{yaml.safe_load(printed.out)}\n"
    assert os.name == "nt" or Path("our.key").stat().st_mode & 0o777 == 0o600
    with pytest.raises(metafw.InputError, match="never overwrites"):
        here("key our.key")
    here("key --show our.key")
    assert (capsys.readouterr().out, Path("our.key").read_text()) == (printed.out, private)


def test_any_mistyped_letter_is_caught():
    for k, letter in enumerate(A):
        with pytest.raises(metafw.InputError, match="public key"):
            PublicKey.parse(A[:k] + "ab"[letter == "a"] + A[k + 1 :])


def test_two_parties_share_a_key_that_depends_on_both_and_on_the_context():
    a, b, c = (PrivateKey.generate() for _ in range(3))
    assert a.shared_with(b.public, b"1") == b.shared_with(a.public, b"1")
    assert len({own.shared_with(b.public, context) for own in (a, c) for context in (b"1", b"2")}) == 4


def test_the_stream_is_chacha20():
    # RFC 8439, appendix A.1, the first test vector.
    assert stream(bytes(32), 16).hex() == "76b8e0ada0f13d90405d6ae55386bd28"


def test_without_the_extra_a_spec_still_loads_and_a_key_says_what_to_install(monkeypatch):
    importlib.import_module("metafw.sites.ciphers")
    monkeypatch.delitem(sys.modules, "metafw.sites.ciphers")
    monkeypatch.setitem(sys.modules, "cryptography.exceptions", None)
    assert load_any({**LOGISTIC, "source": "rows.csv", "consortium": BLOCK}).consortium.masked
    with pytest.raises(metafw.InputError, match=re.escape('pip install ".[keys]"')):
        PrivateKey.generate()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coordinator": None}, "consortium.coordinator: is required"),
        ({"coordinator": A[:-1]}, "consortium.coordinator: this public key is mistyped"),
        ({"coordinator": "ours.key"}, "this is not a public key"),
        ({"coordinator": "metafw-private-secret"}, "this is a private key"),
        ({"coordinator": C}, "sites.north: this is also the key of consortium.coordinator"),
        ({"sites": ["east", "west"]}, "each site's name with its public key"),
        ({"sites": {"east": B, "west": D}}, "masked: masks need at least 3 sites"),
        ({"sites": {"east": B, "East": C, "west": D}}, "name each site once"),
        ({"sites": {"east": B, "a/b": C, "west": D}}, "will not do as a site's name"),
        ({"masked": "yes"}, "expected true or false"),
        ({"mask": True}, 'did you mean "masked"'),
    ],
)
def test_a_fault_in_the_block_is_reported_once(change, message):
    spec = {**LOGISTIC, "source": "rows.csv", "analyses": {"a": {}, "b": {}}, "consortium": BLOCK | change}
    with pytest.raises(metafw.InputError, match=message) as caught:
        load_any(spec)
    assert "\n" not in str(caught.value)
    assert "secret" not in str(caught.value)


def test_the_schema_knows_the_block_and_a_run_on_one_machine_ignores_it():
    jsonschema.validate({**LOGISTIC, "consortium": BLOCK}, spec_schema())
    plain, listed = (
        metafw.run(metafw.Spec(mapper=GLM(formula="y ~ x"), consortium=block), ROWS) for block in (None, BLOCK)
    )
    assert (listed.spec, list(listed.estimate)) == (plain.spec, list(plain.estimate))


SITE = "site spec.yaml --data east.csv --folder box --timeout 0 --name"
COORDINATOR = "coordinate spec.yaml --folder box --timeout 0 --out out"
REFUSED = {
    f"{SITE} east": "give this party's private key with --key",
    COORDINATOR: "give this party's private key with --key",
    f"{SITE} east --key west.key": "the key of site west, and not the key of site east",
    f"{SITE} south --key west.key": 'has the sites east, north, west, not "south"',
    f"{SITE} east --key box/copy.key": "the private key .* is inside the shared folder",
    f"{SITE} east --key east.key --log box/logs/east.jsonl": "the log .* is inside the shared folder",
    f"{SITE} east --key east.key --out box": "--out box is inside the shared folder",
    f"{SITE} east --key east.key --data box/rows.csv": "--data box/rows.csv is inside the shared folder",
    f"{SITE} east --key east.key --folder .": "inside the shared folder",
    f"{SITE} east --key lost.key": "lost.key: cannot read the key",
    f"{SITE} east --key spec.yaml": "spec.yaml: this is not a private key",
    f"{SITE} east --key east.key --set consortium=null": "the spec has no consortium block",
    f"{COORDINATOR} --key east.key": "the key of site east, and not the key of the coordinator",
    f"{COORDINATOR} --key coordinator.key --sites east,west": "--sites: the spec's consortium has the sites",
    f"{COORDINATOR} --key coordinator.key --leave-out": "--leave-out: under masks",
    "check spec.yaml --set reducer=fixed_effects": "reducer.kind: masks hide",
    "map spec.yaml --data east.csv --name east --out box/east.json": "consortium: .* seal no file",
    "reduce spec.yaml east.json --out box": "consortium: .* seal no file",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec = {"source": "east.csv", "mapper": {"kind": "glm", "formula": "y ~ x"}}
    Parties(tmp_path, {**spec, "consortium": consortium_in(tmp_path, masked=True)})
    Path("box").mkdir()
    Path("box/copy.key").write_text(Path("east.key").read_text())


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("line", REFUSED)
def test_a_command_is_refused_before_it_writes_anything(line):
    with pytest.raises(metafw.InputError, match=REFUSED[line]):
        here(line)
    assert os.listdir("box") == ["copy.key"]


@pytest.mark.usefixtures("folder")
def test_the_block_names_the_sites(capsys):
    here("check spec.yaml")
    assert "east, north, west; sealed and masked" in capsys.readouterr().out
    with pytest.raises(metafw.RunError, match="labels from east, north, west"):
        here(f"{COORDINATOR} --key coordinator.key --set consortium.masked=false")
