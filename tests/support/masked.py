"""A masked study in one thread and with no folder: real keys, masks, guards and replays."""

import contextlib
import itertools
import json

import yaml

from metafw.engine.rounds import answer_class
from metafw.errors import Refused
from metafw.foundation.files import dumps
from metafw.sites.files import ASKING, REPLYING, SiteFile, document_with
from metafw.sites.guards import Limits
from metafw.sites.keys import PrivateKey
from metafw.sites.ledger import Ledger
from metafw.sites.masks.pairs import total_of
from metafw.sites.replaying import MaskedResponder
from metafw.sites.study import Study
from metafw.spec.loading import load_any


class MaskedStudy:
    """`seen` has each question with its total, `sent` each round's replies by site, and `warnings` each site's own.

    `limits` may be given by site. `crafted(number, asking)` may change a request in place.
    """

    def __init__(self, spec, tables, folder, min_rows=5, limits=None, crafted=None):
        self.keys = {name: PrivateKey.generate() for name in tables}
        sites = {name: str(key.public) for name, key in self.keys.items()}
        consortium = {"coordinator": str(PrivateKey.generate().public), "sites": sites, "masked": True}
        self.path, self.folder, self.crafted = folder / "masked.yaml", folder, crafted
        self.path.write_text(yaml.safe_dump({**spec, "consortium": consortium}, sort_keys=False))
        for name, rows in tables.items():
            rows.write_csv(folder / f"{name}.csv")
        self.limits = {name: Limits(**{"min_rows": min_rows, **(limits or {}).get(name, {})}) for name in tables}
        self.seen, self.sent, self.warnings = [], [], {}

    def run(self):
        spec = load_any(self.path, (), (), at_sites=True)
        study = Study(spec, list(self.keys), agreeing=True, leave_out=False)
        with contextlib.ExitStack() as stack:
            sites = {name: stack.enter_context(self._opened(name)) for name in self.keys}
            asked = {name: site.beginning for name, site in sites.items()}
            for number in itertools.count():
                self.sent.append({name: self._reply(sites[name], own, number) for name, own in asked.items() if own})
                self._note(study, spec)
                study.take(self.sent[-1])
                self.warnings = {name: site.warnings for name, site in sites.items()}
                if not study.asking:
                    break
                request = _file(document_with(spec, ASKING, number + 1, study.asking), "request")
                if self.crafted:
                    self.crafted(number, request.content)
                asked = {name: site.asked_in(request, lambda _: self.sent[-1]) for name, site in sites.items()}
        return study.outcome()

    def _opened(self, name):
        spec = load_any(self.path, (), (str(self.folder / f"{name}.csv"),), at_sites=True)
        settings = {"limits": self.limits[name], "ledger": Ledger(None), "strict": True, "agreeing": True}
        return MaskedResponder.opened(spec, name, key=self.keys[name], study="test", **settings)

    def _reply(self, site, asked, number):
        parts = site.reply(asked)
        site.require_some()
        return _file(document_with(site.given, REPLYING, number, parts, site=site.name), site.name)

    def _note(self, study, spec):
        for name, asked in study.asking.items():
            parts = {site: self.sent[-1][site].parts(spec)[name] for site in asked["sites"]}
            if all(part.kind == "evaluation" for part in parts.values()):
                question = study.conversations[name].pending
                with contextlib.suppress(Refused):
                    self.seen.append((question, total_of(answer_class(type(question)), parts)))


def _file(document, name):
    return SiteFile(name, json.loads(dumps(document)))


def masked_study(spec, tables, folder, min_rows=5):
    """The result. `MaskedStudy(...)`, with its `run()`, also keeps what passed."""
    return MaskedStudy(spec, tables, folder, min_rows).run()
