"""The project's shape: layers, notebooks and the README's example."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import screening_nb as sn

ROOT = Path(__file__).parents[1]
BASE = {"curves", "outcomes", "errors", "files"}
USER = {"calibration", "screener", "selection", "evaluation", "storage"}
OUTPUT = {"plots", "experiments", "reports"}
BELOW_USER = BASE | {"estimators", "algorithms", "models"}
MAY_IMPORT = {
    **dict.fromkeys(BASE, BASE),
    "estimators": BASE | {"estimators"},
    "algorithms": BASE | {"estimators", "algorithms"},
    "models": BASE | {"models"},
    "data": BASE | {"models", "data"},
    **dict.fromkeys(USER, BELOW_USER | USER),
    **dict.fromkeys([*OUTPUT, "cli"], BELOW_USER | USER | OUTPUT | {"data"}),
}
MODULES = sorted(path.relative_to(ROOT).with_suffix("") for path in (ROOT / "screening_nb").rglob("[!_]*.py"))


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_each_module_comes_from_its_notebook_and_imports_downward(module):
    assert Path(ROOT, "nbs", *module.parts[1:]).with_suffix(".ipynb").is_file()
    names = []
    for node in ast.walk(ast.parse((ROOT / module).with_suffix(".py").read_text())):
        if isinstance(node, ast.ImportFrom):
            names.append(resolve_name("." * node.level + (node.module or ""), ".".join(module.parts[:-1])))
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    layers = {f"{name}.".split(".")[1] for name in names if name.startswith("screening_nb")}
    assert layers <= MAY_IMPORT[module.parts[1]]


def test_the_public_names_load_without_the_heavy_libraries():
    heavy = "{'matplotlib', 'seaborn', 'papermill', 'xgboost', 'distributed', 'nbdev', 'fastcore'}"
    code = f"import sys; from screening_nb import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert sorted(sn._HOMES) == sn.__all__


def test_the_readmes_example_runs():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    assert names["selection"].n_selected > 900 and "Guarantee" in names["selection"].message
