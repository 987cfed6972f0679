"""Write the reading order of conf.py into the notebooks, for readers in JupyterLab: `python nbs/book.py`."""

import re
from collections.abc import Iterator
from itertools import pairwise
from os.path import relpath
from pathlib import Path

import nbformat
from conf import BOOK_CELL, place
from nbformat import NotebookNode

FOLDER = Path(__file__).parent
PARTS = ("index", "contents/guide", "contents/method", "contents/evidence")


def source_of(page: str) -> Path:
    return FOLDER / f"{page}{'.md' if page.startswith('contents/') else '.ipynb'}"


def title(page: str) -> str:
    text = source_of(page).read_text(encoding="utf-8")
    opening = text if page.startswith("contents/") else nbformat.reads(text, 4).cells[0].source
    return re.findall(r"(?m)^# (.*)$", opening)[0]


def link(page: str, start: str) -> str:
    return f"[{title(page)}]({Path(relpath(source_of(page), source_of(start).parent)).as_posix()})"


def chapters() -> Iterator[tuple[str, list[str]]]:
    """Each part's title, with its notebooks in order."""
    files = (path for kind in ("ipynb", "md") for path in FOLDER.rglob(f"*.{kind}"))
    names = [path.relative_to(FOLDER).with_suffix("").as_posix() for path in files]
    under = place([name for name in names if ".ipynb_checkpoints" not in name])

    def notebooks(part: str) -> list[str]:
        return [one for page in under[part] if page not in (*PARTS, *under["index"][-2:]) for one in expanded(page)]

    def expanded(page: str) -> list[str]:
        return notebooks(page) if page in under else [page]

    for part in PARTS:
        yield "Start" if part == "index" else title(part), notebooks(part)


def book_cells() -> dict[str, str]:
    """The last cell of each page: the contents for the first, and a link to the next for the others."""
    parts = dict(chapters())
    lists = []
    for name, pages in parts.items():
        lists.append(f"**{name}**\n\n" + "\n".join(f"1. {link(page, 'index')}" for page in pages))
    order = [page for pages in parts.values() for page in pages]
    cells = {page: f"Next: {link(following, page)}" for page, following in pairwise(order)}
    return cells | {"index": "## Contents\n\n" + "\n\n".join(lists)}


def with_book_cell(notebook: NotebookNode, text: str) -> list[NotebookNode]:
    cell = nbformat.v4.new_markdown_cell(text, id=BOOK_CELL)
    return [*(one for one in notebook.cells if one.id != BOOK_CELL), cell]


if __name__ == "__main__":
    for page, text in book_cells().items():
        notebook = nbformat.read(source_of(page), 4)
        notebook.cells = with_book_cell(notebook, text)
        nbformat.write(notebook, source_of(page))
