"""The command that starts a plugin's package."""

import keyword
import re
from pathlib import Path
from string import Template

import click

from metafw.cli.app import cli, say
from metafw.errors import InputError, quoted

_TEMPLATES = Path(__file__).parent / "templates" / "plugin"


@cli.command("new-plugin", epilog="Example: metafw new-plugin tobit")
@click.argument("name", type=click.Path(path_type=Path))
def new_plugin(name: Path) -> None:
    """Write a package for a model of your own, with a spec, tests and a benchmark, to the new folder NAME."""
    from metafw.foundation.files import write_texts

    names = _names_for(name)
    if name.exists() and (not name.is_dir() or any(name.iterdir())):
        raise InputError(f"{name} is there already; choose another name, or remove it")
    renamed = {"package": names["package"], "gitignore": ".gitignore"}
    texts = {}
    for template in sorted(_TEMPLATES.rglob("*.in")):
        parts = (renamed.get(part, part) for part in template.relative_to(_TEMPLATES).with_suffix("").parts)
        texts[name.joinpath(*parts)] = Template(template.read_text("utf-8")).substitute(names)
    write_texts(texts)
    say(f"Wrote {name}. The model is in {name / names['package'] / 'model.py'}. To try it, run in that folder:")
    say('  pip install -e ".[dev]" && metafw run spec.yaml && pytest')


def _names_for(folder: Path) -> dict[str, str]:
    """The model's kind and class, and its package as Python and as pip spell it."""
    from importlib.util import find_spec

    from metafw.spec.registry import registry

    kind = folder.name.lower().replace("-", "_").removeprefix("metafw_")
    model, package = "".join(word.capitalize() for word in kind.split("_")), f"metafw_{kind}"
    if not re.fullmatch("[a-z][a-z0-9]*(_[a-z0-9]+)*", kind) or keyword.iskeyword(model):
        raise InputError(f"{quoted(folder.name)} cannot name a model; use plain letters, digits and _, as in my_tobit")
    if kind in registry().classes["mapper"] or find_spec(package):
        raise InputError(f"the name {quoted(kind)} is taken by an installed package; choose another")
    return {"kind": kind, "model": model, "package": package, "project": package.replace("_", "-")}
