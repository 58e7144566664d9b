"""The API reference: a page of autodoc directives for each group of public names."""

import inspect
from pathlib import Path

from numpy.typing import ArrayLike
from public_names import PAGES, Public, is_property, members, public_names
from sphinx.util.typing import stringify_annotation

from consensus_gym.values import Array


def write_api(folder: Path) -> None:
    # Functions first, since they are the way in.
    names = sorted(public_names(), key=lambda public: inspect.isclass(public.value))
    for page, (title, _) in PAGES.items():
        parts = [f"{title}\n{'=' * len(title)}"]
        parts += [_directive(public) for public in names if public.page == page]
        (folder / f"{page}.rst").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def _directive(public: Public) -> str:
    name, value = f"{public.module}.{public.name}", public.value
    if not inspect.isclass(value):
        return f".. autofunction:: {name}"
    if issubclass(value, Exception):
        return f".. autoexception:: {name}\n   :show-inheritance:"
    own = members(value)
    shown = [key for key in own if not is_property(own[key]) or inspect.getdoc(own[key])]
    shown.sort(key=lambda key: not is_property(own[key]))
    lines = [f".. auto{'property' if is_property(own[k]) else 'method'}:: {k}" for k in shown]
    return "\n\n   ".join([f".. autoclass:: {name}", *lines])


def short_types(signature: str) -> str:
    """Put back the names that Python expands into long unions."""
    for name, alias in (("ArrayLike", ArrayLike), ("NDArray", Array)):
        signature = signature.replace(stringify_annotation(alias, "smart"), name)
    return signature


def formulas_as_code(lines: list[str]) -> list[str]:
    """Mark an indented block after a paragraph as literal, so that its layout survives."""
    marked: list[str] = []
    last = ""
    for before, line in zip(["", *lines], lines, strict=False):
        if line.startswith(" ") and not before and last and not last.startswith(" "):
            marked += ["::", ""]
        marked.append(line)
        last = line or last
    return marked
