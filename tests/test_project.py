"""The project's shape: its notebooks, its names and the README's example. `lint-imports` checks the rooms."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import screening_nb as sn

ROOT = Path(__file__).parents[1]
MODULES = sorted(path.relative_to(ROOT).with_suffix("") for path in (ROOT / "screening_nb").rglob("[!_]*.py"))


def test_each_module_comes_from_its_notebook():
    notebooks = [Path(ROOT, "nbs", *module.parts[1:]).with_suffix(".ipynb") for module in MODULES]
    assert [path for path in notebooks if not path.is_file()] == []


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_no_module_reads_anothers_underscored_names(module):
    tree = ast.parse((ROOT / module).with_suffix(".py").read_text())
    nodes = list(ast.walk(tree))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert {name for name in used - own if re.fullmatch(r"_[a-zA-Z]\w*", name)} == set()
    assert not any(isinstance(node, ast.alias) and node.name == "pickle" for node in nodes)


def test_no_room_is_crowded_and_no_name_stands_twice():
    sizes = Counter(module.parent.name for module in MODULES)
    assert sizes.pop("screening_nb") <= 6 and max(sizes.values()) <= 20
    sources = [(ROOT / module).with_suffix(".py").read_text() for module in MODULES if module.name != "schema"]
    classes = [name for source in sources for name in re.findall(r"(?m)^class ([A-Z]\w*)", source)]
    assert [name for name, count in Counter(classes).items() if count > 1] == []


def test_the_public_names_load_without_the_heavy_libraries():
    heavy = "{'matplotlib', 'seaborn', 'papermill', 'xgboost', 'distributed', 'nbdev', 'fastcore'}"
    code = f"import sys; from screening_nb import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert all(getattr(sn, name).__name__ == name for name in sn.__all__)


def test_the_readmes_example_runs_and_prints_what_is_shown(capsys):
    readme = (ROOT / "README.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    (shown,) = re.findall(r"```text\n(.*?)```", readme, re.DOTALL)
    names = {}
    exec(example, names)
    assert names["selection"].n_selected > 200 and "Guarantee" in names["selection"].message
    assert capsys.readouterr().out.split() == shown.split()


def test_the_package_alone_loads_nothing():
    code = (
        "import sys, screening_nb; print(*sorted(m for m in sys.modules if m.startswith(('screening_nb.', 'numpy'))))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


def test_each_page_of_the_book_leads_to_the_next(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "nbs")
    import book

    cells = book.book_cells()
    found = {page: book.nbformat.read(book.source_of(page), 4).cells[-1].source for page in cells}
    assert found == cells, "run python nbs/book.py"
    assert cells["start/install"].endswith("(tutorial.ipynb)") and "theory/overview.ipynb" in cells["00_start_here"]
