"""Write the reading order of conf.py into the notebooks, for readers in JupyterLab: `python nbs/book.py`."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import groupby, pairwise
from os.path import relpath
from pathlib import Path

import nbformat
from conf import BOOK_CELL, START_HERE, UNLISTED, is_book_cell, place

FOLDER = Path(__file__).parent
FILES = {
    path.relative_to(FOLDER).with_suffix("").as_posix(): path
    for path in FOLDER.rglob("*")
    if path.suffix in (".ipynb", ".md") and not {"templates", ".ipynb_checkpoints"} & set(path.parts)
}
UNDER = place(FILES)


def source_of(page: str) -> Path:
    return FILES[page]


@cache
def title(page: str) -> str:
    text = FILES[page].read_text(encoding="utf-8")
    opening = text if FILES[page].suffix == ".md" else nbformat.reads(text, 4).cells[0].source
    return re.findall(r"(?m)^# (.*)$", opening)[0]


def link(page: str, start: str = START_HERE) -> str:
    return f"[{title(page)}]({Path(relpath(FILES[page], FILES[start].parent)).as_posix()})"


def in_order(part: str) -> Iterator[str]:
    """The pages of a part, through all its chapters."""
    for page in UNDER[part]:
        yield from in_order(page) if page in UNDER else [page]


def entry(page: str) -> str:
    """A page, or a chapter with its pages, on one line."""
    return f"**{title(page)}:** {'; '.join(map(link, UNDER[page]))}" if page in UNDER else link(page)


def contents() -> str:
    """Every page, in the order in which to read them."""
    parts = {"Start": ["index", *(page for page in UNDER["index"] if page not in UNDER)]}
    parts |= {title(part): UNDER[part] for part in UNDER["index"] if part in UNDER and part != UNLISTED}
    lines = []
    for name, pages in parts.items():
        lines += [f"\n## {name}\n", *(f"1. {link(page) if page == 'index' else entry(page)}" for page in pages)]
    lines.append(f"\n## {title(UNLISTED)}\n")
    for folder, pages in groupby(UNDER[UNLISTED], lambda page: page.rpartition("/")[0]):
        lines.append(f"1. `{folder or '.'}/`: {'; '.join(map(link, pages))}")
    return "\n".join(lines).strip()


def book_cells() -> dict[str, str]:
    """The last cell of each notebook on the path: a link to the next or, where a reader starts, the contents."""
    path = ["index", *(page for page in in_order("index") if page not in UNDER[UNLISTED])]
    notebooks = [page for page in path if FILES[page].suffix == ".ipynb"]
    cells = {page: f"Next: {link(following, page)}" for page, following in pairwise(notebooks)}
    return cells | {START_HERE: contents()}


def write_book_cell(page: str, text: str | None) -> None:
    notebook = nbformat.read(FILES[page], 4)
    cells = [cell for cell in notebook.cells if not is_book_cell(cell)]
    if text is not None:
        cells.append(nbformat.v4.new_markdown_cell(text, id=BOOK_CELL))
    if cells != notebook.cells:
        notebook.cells = cells
        nbformat.write(notebook, FILES[page])


if __name__ == "__main__":
    texts = book_cells()
    for name in (name for name, path in FILES.items() if path.suffix == ".ipynb"):
        write_book_cell(name, texts.get(name))
