"""Sphinx settings: `sphinx-build nbs _site` turns the notebooks, with their stored outputs, into an offline site."""

import re

import nbformat
from sphinx.application import Sphinx

project = html_title = "screening-nb"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]
exclude_patterns = ["templates", "**/.ipynb_checkpoints", ".ipynb_checkpoints"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["tables.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # summaries are fetched, which a browser refuses for local files
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
strip_signature_backslash = True

NAVIGATION = {
    "Guide": "guide/first guide/choosing guide/own_model guide/files guide/report guide/batch guide/limits api",
    "Studies": "studies/validity studies/design studies/experiments studies/benchmarks",
    "Theory": "theory/ipcw_bias theory/double_robustness theory/delta_method theory/fixed_sequence "
    "theory/asymptotic_fdr theory/fdr_and_risk theory/time_shift",
    "Foundations": "curves outcomes errors files",
    "Estimators": "estimators/pseudo_outcomes estimators/grid estimators/risk estimators/bounds estimators/bands",
    "Algorithms": "algorithms/*",
    "Models": "models/*",
    "The screener": "screener selection evaluation storage calibration/*",
    "Data": "data/*",
    "Experiments": "experiments/*",
    "Output": "plots reports/* cli",
}


def prepare(app: Sphinx, name: str, source: list[str]) -> None:
    """Remove nbdev's directives, fold the code of the studies away, and give the first page the navigation."""
    if not str(app.env.doc2path(name)).endswith(".ipynb"):
        return
    notebook = nbformat.reads(source[0], 4)
    notebook.cells = [cell for cell in notebook.cells if not re.search(r"(?m)^#\| hide$", cell.source)]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.source = re.sub(r"(?m)^#\|.*\n?", "", cell.source).strip()
            cell.metadata["tags"] = ["hide-input"] if name.startswith("studies/") else []
    notebook.cells = [cell for cell in notebook.cells if cell.source]
    if name == "index":
        for caption, pages in NAVIGATION.items():
            tree = "\n".join(["```{toctree}", f":caption: {caption}", ":hidden:", ":glob:", *pages.split(), "```"])
            notebook.cells.append(nbformat.v4.new_markdown_cell(tree))
    source[0] = nbformat.writes(notebook)


def setup(app: Sphinx) -> None:
    app.connect("source-read", prepare)
