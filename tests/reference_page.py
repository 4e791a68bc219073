"""Writes the parts of docs/reference.md that come from the code: signatures, docstrings and the table of options.

`make reference` runs it, and a test fails while the page differs from what it would write.
"""

import inspect
import re
import textwrap
import typing
from pathlib import Path

import fdrom
from fdrom.base.settings import leaves, spelled

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
WIDTH = 100  # of a signature's lines


def signature(name, function):
    """As a call is written, without the annotations."""
    given = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
    text = name + str(inspect.Signature(parameters)).replace("'", '"')
    text = re.sub(r'<class "(\w+)">', r"\1", text)
    return textwrap.fill(text, WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def entry(path):
    """A function, a class or a method, such as `Problem.restoring`."""
    owner, _, method = path.partition(".")
    item = getattr(fdrom, owner)
    if method:
        item = getattr(item, method)
    parts = [f"#### `{path}`"]
    is_made_by_fdrom = item in (fdrom.Result, fdrom.Laplace, fdrom.Draws) or (
        inspect.isclass(item) and issubclass(item, Exception)
    )
    if not is_made_by_fdrom:
        call = f"{owner.lower()}.{method}" if method else f"fdrom.{owner}"
        parts.append(f"```text\n{signature(call, item)}\n```")
    return "\n\n".join([*parts, inspect.getdoc(item)])


def options():
    rows = ["| option | default | meaning |", "| --- | --- | --- |"]
    for name, field, value in sorted(leaves(fdrom.Options()), key=lambda leaf: "." in leaf[0]):
        meaning = field.metadata["doc"]
        if typing.get_origin(field.type) is typing.Literal:
            meaning += f" The choices are {', '.join(f'`{choice}`' for choice in typing.get_args(field.type))}."
        default = f"{value:g}" if isinstance(value, float) else spelled(value)
        rows.append(f"| `{name}` | {default} | {meaning} |")
    return "\n".join(rows)


def refreshed(page):
    """Each part lies between `<!-- from the code: NAMES -->` and `<!-- end -->`."""

    def part(match):
        names = match[2].split()
        text = options() if names == ["options"] else "\n\n".join(map(entry, names))
        return f"{match[1]}\n\n{text}\n\n{match[3]}"

    return re.sub(r"(<!-- from the code: (.*?) -->).*?(<!-- end -->)", part, page, flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(refreshed(PAGE.read_text()))
