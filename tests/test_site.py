"""The documentation: the site builds without warnings and reads well offline, and its references are complete."""

import re
import runpy
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import nbformat
import pytest
import yaml
from browser import opened
from conftest import sampled

import screening_nb as sn
from screening_nb.experiments.study_file import read_study
from screening_nb.simulation.running_example import running_example

SOURCE = Path(__file__).parents[1] / "nbs"
CONF = runpy.run_path(SOURCE / "conf.py")
FILES = {
    path.relative_to(SOURCE).with_suffix("").as_posix(): path
    for path in SOURCE.rglob("[!0]*")  # the contents for JupyterLab are no page of the site
    if path.suffix in (".ipynb", ".md") and not {"templates", ".ipynb_checkpoints"} & set(path.parts)
}
PLACES = CONF["place"](FILES)
ON_THE_PATH = ["index", *(page for parent in PLACES if parent != "contents/internals" for page in PLACES[parent])]
FIRST_READ = ["index", "start/tutorial", "theory/overview", "evidence/validity"]

# What a reader would object to on the open page. Only a formula or a table of numbers may scroll, and in its own box.
FAULTS = r"""(typedAlong) => {
  const all = (selector) => [...document.querySelectorAll("article :is(" + selector + ")")];
  const overflows = (element) => element.scrollWidth > element.clientWidth + 1;
  const narrow = innerWidth < 700, faults = [];
  const report = (fault, found) => found.forEach((one) => faults.push(fault + ": " + one.textContent.slice(0, 60)));
  const isImport = (line) => /^(import|from) [\w.]+( |,|$)/.test(line);
  const lines = (pre) => pre.textContent.split("\n").filter((line) => line.trim());
  const prose = document.querySelector("article").cloneNode(true);
  prose.querySelectorAll("pre, code, .cell_output, .math").forEach((one) => one.remove());

  all("details").forEach((one) => (one.open = true));
  if (overflows(document.documentElement)) faults.push("the page scrolls sideways");
  report("clipped code", all("pre, .highlight").filter(overflows));
  report("clipped table", all(".table-wrapper:has(.prose)").filter(overflows));
  const boxes = all(".table-wrapper, .text_html, div.math").filter(overflows);
  report("too wide", boxes.filter((box) => !narrow || getComputedStyle(box).overflowX !== "auto"));
  report("import", all(".cell_input pre").filter((pre) => lines(pre)[typedAlong ? "every" : "some"](isImport)));
  report("directive", all(".cell_input pre").filter((pre) => /^#\|/m.test(pre.textContent)));
  report("formula", all(".math").filter((one) => !one.matches(":has(mjx-container):not(:has(mjx-merror))")));
  if (/\$\$|\\(alpha|delta|lambda|hat|frac)\b/.test(prose.textContent)) faults.push("a formula is shown as its source");
  const onWhite = (image) => getComputedStyle(image).backgroundColor === "rgb(255, 255, 255)";
  report("figure", all("img").filter((image) => !image.naturalWidth || !onWhite(image)));
  return faults;
}"""


def prose_of(name):
    text = FILES[name].read_text(encoding="utf-8")
    if FILES[name].suffix == ".ipynb":
        return "\n\n".join(cell.source for cell in nbformat.reads(text, 4).cells if cell.cell_type == "markdown")
    return text


def read_the_site(site, pages):
    faults = []
    with opened(site / "index.html") as (page, problems):
        assert page.locator(".sidebar-tree a:visible").count() <= 10
        page.click(".sidebar-tree >> text='Reference'")
        page.click(".sidebar-tree >> text=API reference")
        assert "fit_calibrate" in page.inner_text("article")
        page.fill("input.sidebar-search", "abstention")
        page.keyboard.press("Enter")
        page.wait_for_selector("ul.search >> text=Conformal selection")

        page.emulate_media(color_scheme="dark", reduced_motion="reduce")
        for name in pages:
            page.goto((site / f"{name}.html").as_uri())
            page.evaluate("window.MathJax?.startup?.promise")
            for width in (390, 1366):
                page.set_viewport_size({"width": width, "height": 800})
                found = page.evaluate(FAULTS, name.startswith(CONF["TYPED_ALONG"]))
                faults += [f"{name} at {width}: {fault}" for fault in found]
    return faults + problems


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", SOURCE, folder], check=True)
    return folder


@pytest.mark.parametrize("pages", sampled([ON_THE_PATH, FIRST_READ], FIRST_READ), ids=["the path", "a sample"])
def test_the_site_builds_and_reads_well_wide_and_narrow(site, pages):
    assert read_the_site(site, pages) == []


def test_a_page_that_reads_badly_is_noticed(tmp_path):
    (tmp_path / "bad.html").write_text(
        f"<article><div class='cell_input'><pre>#| export\nimport os\n{'x' * 500}</pre></div>"
        f"<div class='table-wrapper'><table class='prose'><td>{'x' * 500}</table></div>"
        "<span class='math'>x</span> $$y$$ <img src='absent.png'></article>"
    )
    with opened(tmp_path / "bad.html") as (page, _):
        kinds = {fault.split(":")[0] for fault in page.evaluate(FAULTS, False)}
    layout = {"the page scrolls sideways", "clipped code", "clipped table", "too wide", "figure"}
    assert kinds == layout | {"import", "directive", "formula", "a formula is shown as its source"}


def test_every_page_has_one_place_and_a_missing_one_is_passed_over():
    pages = {*FILES, "guide/new", "theory/new", "attic/new"} - {"guide/limits"}
    places = CONF["place"](pages)
    assert sorted(page for children in places.values() for page in children) == sorted(pages - {"index"})
    for page, parent in {"guide/new": "guide", "theory/new": "method", "attic/new": "internals"}.items():
        assert page in places[f"contents/{parent}"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("models/cox", ["a = 1", "b = 2"]),
        ("guide/files", ["import os\n\nfrom math import (\n    pi,\n)\na = 1", "b = 2"]),
    ],
)
def test_imports_are_shown_only_where_the_reader_types_along(name, expected):
    sources = [
        "#| export\nimport os",
        "#| hide\nsecret = 0",
        "from math import (\n    pi,\n)\na = 1",
        "#| export\nb = 2",
    ]
    cells = CONF["shown_cells"]([nbformat.v4.new_code_cell(source) for source in sources], name)
    assert [cell.source for cell in cells] == expected


def test_every_citation_is_in_the_bibliography():
    entries = re.split(r"\n(?=[-|] )", prose_of("reference/bibliography"))
    citation = r"([A-Z][\w-]+) (?:and (?:[A-Z][\w-]+|others)|et al\.)(?:'s)?,? \(?((?:19|20)\d\d)\)"
    cited = {found for name in FILES for found in re.findall(citation, " ".join(prose_of(name).split()))}
    assert len(cited) > 10
    assert {(who, year) for who, year in cited if not any(who in entry and year in entry for entry in entries)} == set()


def test_the_citation_file_is_for_this_release_and_credits_the_paper():
    citation = yaml.safe_load((SOURCE.parent / "CITATION.cff").read_text(encoding="utf-8"))
    settings = ConfigParser()
    settings.read(SOURCE.parent / "settings.ini")
    assert citation["version"] == settings["package"]["version"]
    assert citation["references"][0]["title"] in prose_of("reference/bibliography")


@pytest.mark.filterwarnings("ignore::screening_nb.ScreeningWarning")
def test_the_calls_in_the_table_of_the_paper_run():
    text, names = prose_of("reference/paper"), {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    names.update(history=running_example(360), cohort=running_example(50, seed=1))  # small, for speed
    calls, studies = re.findall(r"`(paper\(.*?\))`", text), re.findall(r"`(\w+\.yaml)`", text)
    assert len(calls) > 10 and len(studies) > 10
    for call in calls:
        selection = eval(call, names)
        assert isinstance(selection, sn.Selection) and len(selection.to_frame()) == 50
    assert len({read_study(SOURCE / "evidence/studies/experiments" / study).experiment for study in studies}) == 8
