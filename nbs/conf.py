"""Sphinx settings: `sphinx-build nbs _site` turns the notebooks, with their stored outputs, into an offline site."""

import ast
import re
from collections.abc import Collection
from fnmatch import filter as matching
from importlib import import_module
from itertools import groupby
from pathlib import Path

import nbformat
from docutils import nodes
from nbformat import NotebookNode
from sphinx.application import Sphinx

project = html_title = "screening-nb"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
START_HERE = "00_start_here"  # the contents for JupyterLab, whose file browser lists it first
exclude_patterns = [f"{START_HERE}.ipynb", "templates", "**/.ipynb_checkpoints", ".ipynb_checkpoints"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # summaries are fetched, which a browser refuses for local files
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True
nb_code_prompt_show, nb_code_prompt_hide = "Show the code", "Hide the code"
autodoc_typehints = "none"
default_role = "literal"
napoleon_custom_sections = [("Attributes", "params_style")]  # the usual style garbles "lower, upper : float"
strip_signature_backslash = True

# The reading path: each page of contents, and the pages under it. A page goes where it is named, or else to the
# first pattern that fits it. The last pattern fits everything, and a name that has no page is passed over.
PATH = {
    "index": "start/install start/tutorial start/* "
    "contents/guide contents/method contents/evidence contents/reference contents/internals",
    "contents/guide": "guide/files guide/checks guide/choosing guide/protocol guide/designing guide/several_promises "
    "guide/assumptions guide/samples guide/report guide/validating guide/trial guide/* guide/at_a_site guide/from_r "
    "guide/own_model guide/batch guide/limits",
    "contents/method": "theory/overview simulation/running_example start/through_a_fit contents/censoring "
    "contents/bounding contents/threshold contents/conformal contents/models contents/protocol contents/assumptions "
    "contents/follow_up theory/*",
    "contents/censoring": "core/outcomes estimators/pseudo_outcomes theory/double_robustness",
    "contents/bounding": "estimators/risk estimators/bounds",
    "contents/threshold": "algorithms/thresholds theory/fixed_sequence algorithms/several_promises "
    "theory/intersection_union",
    "contents/conformal": "algorithms/conformal theory/false_discovery_rate",
    "contents/models": "models/cox models/trees models/ensemble calibration/held_out calibration/fitting "
    "theory/cross_fitting",
    "contents/protocol": "rankings/scorer rankings/model rankings/criteria rankings/points rankings/chain "
    "calibration/search comparison algorithms/planning",
    "contents/assumptions": "checks/promise checks/coverage checks/unfollowed checks/shift calibration/new_cohorts "
    "estimators/incidence calibration/population estimators/sampling calibration/subgroups",
    "contents/follow_up": "validation/holding validation/rate_limits validation/verdict validation/recalibration "
    "algorithms/single_arm calibration/trial_design algorithms/boundary validation/monitoring validation/conclusion",
    "contents/evidence": "evidence/validity evidence/cohorts evidence/designing evidence/assumptions "
    "evidence/promises evidence/transport evidence/validation evidence/trial evidence/* "
    "evidence/methods evidence/experiments evidence/benchmarks",
    "contents/reference": "api commands/cli storage/rule_file start/upgrading reference/glossary reference/paper "
    "reference/bibliography",
    "contents/internals": "core/* phrases/* estimators/* algorithms/* models/* rankings/* simulation/* checks/* "
    "reading/* calibration/* validation/* storage/* reports/* screener selection examples experiments/* commands/* *",
}
UNLISTED = "contents/internals"  # its pages are too many for a sidebar that every page carries
BOOK_CELL = "reading-order"  # the id of the cell that book.py writes; the site has its own navigation
TYPED_ALONG = ("index", "start/", "guide/")  # pages whose reader types what they see, imports and all


def place(pages: Collection[str]) -> dict[str, list[str]]:
    """The pages under each page of contents, with every page in one place."""
    entries = [(parent, entry) for parent, names in PATH.items() for entry in names.split()]
    left, found = set(pages) - {"index", START_HERE}, {}
    for _, entry in sorted(entries, key=lambda pair: ("*" in pair[1], pair[1] in ("theory/*", "*"))):
        found[entry] = sorted(matching(left, entry), key=lambda page: page.rpartition("/"))
        left -= set(found[entry])
    return {parent: [page for entry in names.split() for page in found[entry]] for parent, names in PATH.items()}


def is_book_cell(cell: NotebookNode) -> bool:
    """Whether book.py wrote a cell. A copy of one has another id."""
    return cell.get("id") == BOOK_CELL or (cell.cell_type == "markdown" and cell.source.startswith("Next: ["))


def toctree(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["```{toctree}", *options, "", *entries, "```", ""]) if entries else ""


def summary(path: Path) -> str:
    """A page's first sentence, which in a notebook is its one-line summary."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        text = nbformat.reads(text, 4).cells[0].source
    _, paragraph, *_ = [*text.split("\n\n"), ""]
    plain = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", re.sub(r"(?m)^> ", "", paragraph))
    return re.split(r"(?<=\.) (?=[A-Z])", " ".join(plain.split()))[0]


def contents(app: Sphinx, name: str) -> str:
    """The list on a page of contents. The long one, of the internals, has a heading for each folder."""
    pages, lines = place(app.env.found_docs)[name], []
    for folder, group in groupby(pages, lambda page: page.rpartition("/")[0] if name == UNLISTED else ""):
        lines.append(f"\n## {folder.capitalize()}\n" if folder else "")
        lines += [f"- {{doc}}`/{page}`. {summary(Path(app.env.doc2path(page)))}" for page in group]
    in_sidebar = [] if name == UNLISTED else pages
    return "\n".join([*lines, "", toctree([f"/{page}" for page in in_sidebar])])


def split_imports(code: str) -> tuple[str, str]:
    """A cell's top-level imports, and the rest of it."""
    try:
        statements = ast.parse(code).body
    except SyntaxError:  # a shell command or a magic
        return "", code
    spans = [range(one.lineno - 1, one.end_lineno) for one in statements if type(one) in (ast.Import, ast.ImportFrom)]
    numbers, lines = {number for span in spans for number in span}, code.split("\n")
    imports = "\n".join(lines[number] for number in sorted(numbers))
    return imports, "\n".join(line for number, line in enumerate(lines) if number not in numbers).strip()


def shown_cells(cells: list[NotebookNode], name: str) -> list[NotebookNode]:
    """The cells as a reader sees them: no directives, no imports that they need not type, and long drawing folded."""
    typed, waiting_imports, heading, shown = name.startswith(TYPED_ALONG), [], "", []
    for cell in cells:
        directives = {line.strip() for line in re.findall(r"(?m)^#\|(.*)$", cell.source)}
        if "hide" in directives or is_book_cell(cell):
            continue
        if cell.cell_type != "code":
            heading = [heading, *re.findall(r"(?m)^#+ (.*)$", cell.source)][-1]
            shown.append(cell)
            continue

        code = re.sub(r"(?m)^#\|.*\n?", "", cell.source).strip()
        imports, rest = split_imports(code)
        if not rest:
            waiting_imports.append(code)
            continue
        draws = any("image/png" in output.get("data", {}) for output in cell.outputs)
        if "echo: false" in directives:
            tags = ["remove-input"]
        elif "code-fold: true" in directives or name.startswith("evidence/") or (draws and not typed):
            tags = ["hide-input"]
        else:
            tags = []
        if typed and not tags:
            code, waiting_imports = "\n\n".join([*waiting_imports, code]).strip(), []
        elif typed:
            waiting_imports.append(imports)
        cell.source = code if typed else rest
        cell.metadata.update(tags=tags, mystnb={"image": {"alt": f"Figure: {heading}"}})
        shown.append(cell)
    return shown


def prepare(app: Sphinx, name: str, source: list[str]) -> None:
    """Tidy each notebook, and give the first page and the pages of contents their navigation."""
    if name.startswith("contents/"):
        source[0] += contents(app, name)
    elif str(app.env.doc2path(name)).endswith(".ipynb"):
        notebook = nbformat.reads(source[0], 4)
        notebook.cells = shown_cells(notebook.cells, name)
        if name in place(app.env.found_docs)[UNLISTED]:
            notebook.metadata["orphan"] = True
        if name == "index":
            pages = place(app.env.found_docs)[name]
            start, manual = matching(pages, "start/*"), matching(pages, "contents/*")
            first = toctree(["What it is for <self>", *start], "Start")
            notebook.cells.append(nbformat.v4.new_markdown_cell(first + toctree(manual, "Manual")))
        source[0] = nbformat.writes(notebook)


def mark_prose_tables(app: Sphinx, doctree: nodes.document, name: str) -> None:
    """Let a narrow screen stack the cells of a table of sentences, each after the name of its column."""
    for table in doctree.findall(nodes.table):
        header, *rows = table.findall(nodes.row)
        if max((len(row.astext()) for row in rows), default=0) < 90:
            continue
        table["classes"].append("prose")
        for row in rows:
            for column, entry in list(zip(header.children, row.children, strict=False))[1:]:
                if len(header.children) > 2 and entry.astext():
                    entry[0].insert(0, nodes.inline("", f"{column.astext()}: ", classes=["column-name"]))


def setup(app: Sphinx) -> None:
    import_module("sphinx-mathjax-offline").setup(app)  # listed as an extension, it would forbid parallel builds
    app.connect("source-read", prepare)
    app.connect("doctree-resolved", mark_prose_tables)
    app.connect("env-get-outdated", lambda app, env, added, changed, removed: list(PATH) if added or removed else [])
