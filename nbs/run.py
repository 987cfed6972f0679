"""Run the notebooks, and fail if a cell raises or a stored output is stale: `python nbs/run.py [--save] [PATH ...]`.

A reader must find the same words, and numbers that agree within 2% or one step of their last digit, so that another
processor or library may round otherwise. Layout, types' names, dates, versions and fingerprints are not compared, nor
is what goes to stderr. Of a figure, only its presence is.
"""

import json
import multiprocessing
import os
import re
import sys
from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from decimal import Decimal
from html import unescape
from itertools import zip_longest
from pathlib import Path
from time import process_time
from typing import Any

FOLDER = Path(__file__).resolve().parent
LIBRARIES = ["execnb.shell", "nbdev.clean", "matplotlib.pyplot", "seaborn", "sksurv.ensemble", "screening_nb.screener"]
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?%?")
MARKUP = re.compile(r"(?s)<(style|script|svg)\b.*?</\1>|<[^>]*>")
INCIDENTAL = re.compile(
    r"""dtype[:=]\ ?['"]?[\w<\[\]]+ | \bnp\.\w+(?=\() | \bnp\.(?=True_|False_)  # how a library names its types
    | \b\d{4}-\d\d-\d\d\b | \b\d+\.\d+\.\d+\b  # dates and versions
    | (?<![.\w])(?:0x)?(?:[0-9a-f]{12,}|(?=\d*[a-f])[0-9a-f]{8,})\b  # hashes and addresses
    | \b[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}\b  # fingerprints, which follow the last digits of a fit""",
    re.VERBOSE,
)
Output = dict[str, Any]


def text_of(output: Output) -> str:
    """What a reader sees. A table is read from its HTML, since its plain text is cut to the width of the terminal."""
    if output["output_type"] == "stream":
        return "".join(output["text"]) if output["name"] == "stdout" else ""
    data = output.get("data", {})
    if any(kind.startswith("image/") for kind in data):
        return "FIGURE"
    if "text/html" in data:
        return unescape(MARKUP.sub(" ", "".join(data["text/html"])))
    return "".join(data.get("text/markdown") or data.get("text/plain") or [output["output_type"]])


def words_of(outputs: Sequence[Output]) -> list[str]:
    """The words, numbers and signs of comparison in a cell's outputs."""
    text = INCIDENTAL.sub(" ", " ".join(map(text_of, outputs)))
    text = re.sub(r"<NA>|\b(None|NaN|nan)\b", "missing", text)
    return re.findall(rf"{NUMBER.pattern}|[^\W\d_]+|[<>≤≥]=?", text)


def agree(stored: str, fresh: str) -> bool:
    """Whether two words are one, or two numbers are close. A count below ten must be exact."""
    if not (NUMBER.fullmatch(stored) and NUMBER.fullmatch(fresh)):
        return stored == fresh
    old, new = (Decimal(word.replace(",", "").removesuffix("%")) for word in (stored, fresh))
    last_digit = Decimal(10) ** min(int(number.as_tuple().exponent) for number in (old, new))
    is_small_count = stored.isdigit() and fresh.isdigit() and min(old, new) < 10
    return abs(old - new) <= max(abs(old) / 50, 0 if is_small_count else last_digit, Decimal("1e-9"))


def difference(stored: Sequence[Output], fresh: Sequence[Output]) -> str | None:
    """The first place at which a cell's outputs disagree, in its context."""
    old, new = words_of(stored), words_of(fresh)
    for place, pair in enumerate(zip_longest(old, new, fillvalue="")):
        if not agree(*pair):
            was, now = (" ".join(words[max(place - 6, 0) : place + 6]) for words in (old, new))
            return f"stored: {was or 'nothing'}\n     now: {now or 'nothing'}"
    return None


def executed(path: Path, cells: list[dict[str, Any]]) -> Iterator[tuple[dict[str, Any], list[Output]]]:
    """Each code cell with its fresh outputs, run in the notebook's folder."""
    from execnb.shell import CaptureShell

    os.chdir(path.parent)
    shell = CaptureShell(path, timeout=600)
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code" and "#| eval: false" not in source:
            outputs = json.loads(json.dumps(shell.run(source)))
            yield cell, [output for output in outputs if output.get("name") != "stderr"]


def run_notebook(path: Path, save: bool) -> tuple[list[str], float]:
    """What is wrong with a notebook, and the processor time that it took."""
    from nbdev.clean import clean_nb

    notebook, faults = json.loads(path.read_text(encoding="utf-8")), []
    for cell, outputs in executed(path, notebook["cells"]):
        if errors := [output for output in outputs if output["output_type"] == "error"]:
            faults.append(f"cell {cell['id']} raised:\n{''.join(cell['source'])}\n{''.join(errors[0]['traceback'])}")
            break
        if not save and (found := difference(cell["outputs"], outputs)):
            faults.append(f"cell {cell['id']} is stale\n  {found}")
        cell["outputs"] = outputs
    if save and not faults:
        clean_nb(notebook, allowed_cell_metadata_keys=["tags", "jupyter"])
        text = json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False)
        path.write_text(text + "\n", encoding="utf-8", newline="\n")
    for worker in multiprocessing.active_children():  # joblib's would keep this process waiting for minutes
        worker.terminate()
    return faults, process_time()


def notebooks(paths: Sequence[Path]) -> list[Path]:
    """The notebooks at or under these paths. The templates take parameters, so the tests run those."""
    found = {one.resolve() for path in paths for one in (path.rglob("*.ipynb") if path.is_dir() else [path])}
    return sorted(path for path in found if path.parent.name not in ("templates", ".ipynb_checkpoints"))


def main() -> int:
    parser = ArgumentParser("python nbs/run.py", description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=[FOLDER], help="notebooks or folders (default: all)")
    parser.add_argument("--save", action="store_true", help="store the fresh outputs, in place of comparing them")
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    options = parser.parse_args()

    # Each notebook has a process of its own, so that none sees another's options. The libraries are loaded once.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", COLUMNS="80")
    context = multiprocessing.get_context("spawn" if sys.platform in ("win32", "darwin") else "forkserver")
    context.set_forkserver_preload(LIBRARIES)
    seconds, failed = {}, []
    with ProcessPoolExecutor(options.jobs, context, max_tasks_per_child=1) as pool:
        runs = {pool.submit(run_notebook, path, options.save): path for path in notebooks(options.paths)}
        for run in as_completed(runs):
            name = f"{runs[run].parent.name}/{runs[run].name}"
            faults, seconds[name] = run.result()
            if faults:
                failed.append(name)
                print(*(f"{name}: {fault}" for fault in faults), sep="\n", flush=True)

    slowest = ", ".join(f"{name} {seconds[name]:.0f}" for name in sorted(seconds, key=lambda one: -seconds[one])[:8])
    print(f"{len(seconds)} notebooks in {sum(seconds.values()):.0f} s of processor time. The slowest: {slowest}.")
    if failed:
        print(
            f"Failed: {' '.join(sorted(failed))}\nIf a new output is right, store it with --save and check its prose."
        )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
