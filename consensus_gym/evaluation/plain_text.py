"""Tables and prose as text for a pipe or a string, where no screen limits the width."""

import io
from collections.abc import Iterator

from rich.console import Console, Group, RenderableType
from rich.protocol import rich_cast
from rich.table import Table

_PROSE_WIDTH = 100
_ANY_WIDTH = 100_000


def plain_text(view: RenderableType, encoding: str = "utf-8") -> str:
    """Prose is wrapped. A table with headings is as wide as it needs, so no name is cut."""
    # Rich reads the stream's encoding to choose the characters of a table's rules.
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    console = Console(
        file=stream,
        color_system=None,
        force_jupyter=False,
        markup=False,
        highlight=False,
        emoji=False,
    )
    with console.capture() as captured:
        for part in _parts(view):
            whole = isinstance(part, Table) and part.show_header and not part.expand
            console.width = _ANY_WIDTH if whole else _PROSE_WIDTH
            console.print(part)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def _parts(view: RenderableType) -> Iterator[RenderableType]:
    view = rich_cast(view)
    if isinstance(view, Group):
        for part in view.renderables:
            yield from _parts(part)
    else:
        yield view
