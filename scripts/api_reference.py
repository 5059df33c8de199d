"""Writes docs/api.md from the docstrings of what the package exports."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import kgfl_torch as kgfl

HEAD = """# API reference

All that `import kgfl_torch as kgfl` gives.
`python scripts/api_reference.py` writes this page from the docstrings.
"""


def call(name: str, function: Any) -> str:
    """The signature without its annotations."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class has none
        return name
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def prose(docstring: str) -> str:
    """As Markdown: arguments become a list, and examples stay as code."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        head, _, body = paragraph.partition("\n")
        if head in ("Args:", "Attributes:"):
            entries = re.split(r"\n(?=\S)", textwrap.dedent(body))
            pairs = (" ".join(entry.split()).partition(": ") for entry in entries)
            paragraph = "\n".join(f"- `{names}`: {text}" for names, _, text in pairs)
        elif paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def members(kind: type) -> list[str]:
    """A row for each documented method and property of the class itself."""
    rows = []
    for name, member in vars(kind).items():
        if (inspect.isfunction(member) or isinstance(member, property)) and member.__doc__ and name[0] != "_":
            shown = name if isinstance(member, property) else call(name, member)
            summary = " ".join(member.__doc__.partition("\n\n")[0].split()).replace("|", r"\|")
            rows.append(f"| `{shown}` | {summary} |")
    return ["", "| Member | Meaning |", "|---|---|", *rows] if rows else []


def page() -> str:
    sections = [HEAD]
    for name in sorted(kgfl.__all__, key=lambda name: (name[0].isupper(), name)):
        item = getattr(kgfl, name)
        signature = textwrap.fill(call(name, item), 100, subsequent_indent="    ")
        lines = [f"## {name}", "", "```text", signature, "```", "", prose(inspect.cleandoc(item.__doc__))]
        # A dictionary's methods are those of its base class.
        plain = inspect.isclass(item) and kgfl.Dictionary not in item.__mro__[1:]
        sections.append("\n".join([*lines, *(members(item) if plain else [])]) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs/api.md").write_text(page(), encoding="utf-8")
