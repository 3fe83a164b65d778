"""A study through a folder, with `metafw coordinate` and each `metafw site` in a thread, or in a process."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import yaml
from by_hand import periods

from metafw.sites.box import Box
from metafw.sites.coordinating import Coordinator
from metafw.sites.guards import Limits
from metafw.sites.keys import PrivateKey
from metafw.sites.ledger import Ledger
from metafw.sites.serving import Server
from metafw.spec.loading import load_any

SITES = ("east", "north", "west")
# Only one site has the level d, and 10 must come after 9.
ROWS = periods().with_columns(
    group=pl.when((pl.col("site") == "west") & (pl.col("z") > 18)).then(pl.lit("d")).otherwise("group"),
    w=pl.col("w") + 7,
)
LOGISTIC = {"mapper": {"kind": "glm", "family": "binomial", "formula": "binary ~ x + group + factor(w)"}}


def consortium_in(folder, sites=SITES, masked=False):
    """The spec's block, for new keys that are written to PARTY.key."""
    keys = {party: PrivateKey.generate() for party in ("coordinator", *sites)}
    for party, key in keys.items():
        key.write(folder / f"{party}.key")
    public = {party: str(key.public) for party, key in keys.items()}
    return {"coordinator": public.pop("coordinator"), "sites": public, "masked": masked}


class Parties:
    """`limits` and `approve` are by site. Each site writes the result to a folder of its name.

    If the spec has a block from `consortium_in`, each party uses its key.
    """

    def __init__(self, folder, spec=LOGISTIC, rows=ROWS, address=None):
        (folder / "spec.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
        for (site,), own in rows.group_by("site"):
            own.write_csv(folder / f"{site}.csv")
        self.folder, self.address, self.said = folder, address or str(folder / "box"), []
        self.limits, self.approve = {}, {}

    def box(self, *data, settings=(), timeout=60, party="coordinator"):
        spec = load_any(self.folder / "spec.yaml", settings, data, at_sites=True)
        key = PrivateKey.read(self.folder / f"{party}.key") if spec.consortium else None
        return Box(address=self.address, spec=spec, timeout=timeout, say=self.said.append, key=key)

    def coordinator(self, sites=SITES, leave_out=False, **options):
        return Coordinator(self.box(**options), sites, leave_out).run(self.folder / "out")

    def site(self, name, log=None, **options):
        Server(
            box=self.box(str(self.folder / f"{name}.csv"), party=name, **options),
            name=name,
            limits=Limits(**self.limits.get(name, {})),
            ledger=Ledger(self.folder / (log or f"{name}.log")),
            approve=self.approve.get(name),
            out=self.folder / name,
        ).run()

    def together(self, sites=SITES, leave_out=False, **options):
        with ThreadPoolExecutor(len(sites) + 1) as pool:
            coordinator = pool.submit(self.coordinator, sites, leave_out)
            return coordinator, *(pool.submit(self.site, name, **options) for name in sites)

    def finish(self, sites=SITES, leave_out=False):
        return next(iter([party.result() for party in self.together(sites, leave_out)]))

    def files(self):
        return {path.name: path.read_text() for path in (self.folder / "box").iterdir()}

    def everything_sent(self):
        return "".join(self.files().values())


def run_parties(lines, kills):
    """Each of the `kills` is a party, and the file after which it is killed and started again."""

    def start(party):
        return subprocess.Popen([sys.executable, "-m", "metafw", *lines[party], "--timeout", "200"])

    parties, deadline = {party: start(party) for party in lines}, time.monotonic() + 200
    try:
        for party, after in kills:
            while not Path("box", after).exists():
                assert time.monotonic() < deadline
                time.sleep(0.005)
            parties[party].kill()
            parties[party].wait()
            parties[party] = start(party)
        return [process.wait(200) for process in parties.values()]
    finally:
        for process in parties.values():
            process.kill()
