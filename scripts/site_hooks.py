"""MkDocs hooks: the README and the notebooks join the site, and every gap in the reference is a warning.

Public are the exports of `htsdl` and `htsdl.lightning`, each `_target_` in conf/, and what the manual and the notebooks
import. Each must be in the reference, and all that the reference shows needs a docstring that describes every argument.
"""

import ast
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
import yaml
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
DIRECTIVE = re.compile(r"^::: (\S+)\n((?: .*\n)*)", re.MULTILINE)

log = logging.getLogger("mkdocs.hooks.reference")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{notebook.name}", abs_src_path=str(notebook)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links that leave docs/ have one folder less to climb."""
    return markdown.replace("../notebooks/", "notebooks/").replace("../README.md", "index.md")


def on_post_build(config: MkDocsConfig) -> None:
    handler = config.plugins["mkdocstrings"].get_handler("python")
    package = handler.collect("htsdl", handler.get_options({}))
    shown = {each.canonical_path: each for each in shown_objects(package)}
    for name in sorted(set(public_names())):
        each = package[name.removeprefix("htsdl.")]
        if not each.is_module and each.canonical_path not in shown:
            log.warning("%s is public, but no page of docs/reference lists it.", each.canonical_path)
    for path, each in shown.items():
        if not each.docstring:
            log.warning("%s has no docstring.", path)
        elif missing := sorted(arguments(each) - described(each)):
            log.warning("The docstring of %s lacks these under Args: %s.", path, ", ".join(missing))


def public_names() -> Iterator[str]:
    for module, variable in (("htsdl", "_EXPORTS"), ("htsdl.lightning", "__all__")):
        for node in ast.parse(ROOT.joinpath(*module.split("."), "__init__.py").read_text("utf-8")).body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == variable:
                names = ast.literal_eval(node.value)
                yield from (f"{module}.{names[n]}.{n}" if isinstance(names, dict) else f"{module}.{n}" for n in names)
    for path in ROOT.glob("conf/**/*.yaml"):
        yield from re.findall(r"_target_: (htsdl[\w.]+)", path.read_text("utf-8"))
    for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")):
        for module, names in re.findall(r"from (htsdl\.[\w.]+) import (\w+(?:, \w+)*)", path.read_text("utf-8")):
            yield from (f"{module}.{name}" for name in names.split(", "))


def shown_objects(package: griffe.Module) -> Iterator[Any]:
    """What the reference's pages name, and the members that they list, or else all public functions and methods."""
    for page in ROOT.glob("docs/reference/*.md"):
        for path, settings in DIRECTIVE.findall(page.read_text("utf-8")):
            yield (parent := package[path.removeprefix("htsdl.")])
            members = (yaml.safe_load(settings) or {}).get("options", {}).get("members")
            if members is None:
                own = [each for each in parent.members.values() if not each.is_alias and each.name[0] != "_"]
                yield from (each for each in own if each.is_function or "property" in each.labels)
            else:
                yield from (parent[name] for name in members or ())


def arguments(each: Any) -> set[str]:
    parameters = each.parameters if each.is_class or each.is_function else ()
    # What `fit` learns ends in an underscore.
    return {p.name for p in parameters if p.name not in ("self", "cls") and "_" not in (p.name[0], p.name[-1])}


def described(each: Any) -> set[str]:
    """A class inherits the descriptions of its bases' arguments."""
    owners = [each, *each.mro()] if each.is_class else [each]
    sections = [s for owner in owners if owner.docstring for s in owner.docstring.parse("google", warnings=False)]
    return {p.name.lstrip("*") for s in sections if s.kind is griffe.DocstringSectionKind.parameters for p in s.value}
