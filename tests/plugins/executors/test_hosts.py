"""Workers on hosts of their own, with no folder in common."""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec

import hosts
import pytest
from helpers import REGRESSIONS, study
from troubled import answer, require_engine

import metafw

pytestmark = [
    pytest.mark.engine,
    pytest.mark.skipif(not hosts.allowed(), reason="network and mount namespaces are not allowed here"),
]


@pytest.mark.parametrize(("engine", "package", "kill"), [("dask", "distributed", ["--kill"]), ("spark", "pyspark", [])])
def test_hosts_that_share_only_the_source_reach_the_local_answer(tmp_path, engine, package, kill):
    require_engine(find_spec(package) and (engine == "dask" or shutil.which("java")), engine)
    spec = {"mapper": REGRESSIONS["glm"], "partitioner": {"count": 6}}
    (tmp_path / "spec.yaml").write_text(json.dumps(spec))
    study(6000).write_csv(tmp_path / "rows.csv")
    line = [sys.executable, hosts.__file__, engine, tmp_path / "spec.yaml", tmp_path / "rows.csv", *kill]
    done = subprocess.run(line, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr[-4000:]
    outcome = json.loads(done.stdout.splitlines()[-1])
    assert outcome["alive"] == [not kill, True]
    assert answer(outcome["result"]) == answer(metafw.run(spec, tmp_path / "rows.csv"))
