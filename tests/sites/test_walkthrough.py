import os
import re
import subprocess
import sysconfig

from helpers import ROOT, assert_same_answer

import metafw


def test_the_documented_walkthrough_ends_at_the_pooled_fit(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "sites.md").read_text("utf-8"), re.DOTALL)
    environment = {**os.environ, "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    done = subprocess.run(
        ["sh", "-e", "-c", "".join(blocks)], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    sites, pooled = metafw.load(tmp_path / "results"), metafw.load(tmp_path / "pooled")
    assert (sites.partitions.names, sites.rows.used, len(pooled.partitions)) == (("north", "south", "west"), 6000, 1)
    for result in (sites, metafw.load(tmp_path / "by-hand")):
        assert_same_answer(result, pooled.estimate, pooled.std_error)
