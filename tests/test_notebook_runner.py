"""`python nbs/run.py` notices a stale output and a failing cell, and passes over what differs between machines."""

import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

RUNNER = Path(__file__).parents[1] / "nbs/run.py"
difference = runpy.run_path(RUNNER)["difference"]


def shown(content):
    data = content if isinstance(content, dict) else {"text/plain": content}
    return [{"output_type": "execute_result", "data": data}] if content else []


@pytest.mark.parametrize(
    ("stored", "fresh"),
    [
        ("rate 10.4% of 1,204", "rate   10.5% of 1,210"),
        ("3% selected", "4% selected"),
        ("(np.float64(0.25), np.True_)", "(0.25, True)"),
        ("a    None\ndtype: object", "a    NaN\ndtype: str"),
        ("error 1.1e-16", "error -3e-17"),
        ("rule 3fa94c0b17de of 2026-01-05, numpy 1.26.4", "rule 902211846603 of 2027-11-30, numpy 2.4.6"),
        ("'2484-4eb4-54b1'", "'18fe-6d4a-1ae2'"),
        ({"image/png": "AAAA", "text/plain": "<Figure 640>"}, {"image/png": "BBBB", "text/plain": "<Figure 480>"}),
        ({"text/html": "<style>a {}</style><td>1</td>", "text/plain": "..."}, {"text/html": "<td class='b'>1</td>"}),
    ],
)
def test_what_differs_between_machines_is_not_stale(stored, fresh):
    assert difference(shown(stored), shown(fresh)) is None


@pytest.mark.parametrize(
    ("stored", "fresh"),
    [
        ("The rule is confirmed.", "The rule is refuted."),
        ("rate 10.4%", "rate 10.9%"),
        ("0.123456789012345", "0.223456789012345"),
        ("0.1", "0.14"),
        ("0 selected", "1 selected"),
        ("change 0.25", "change -0.25"),
        ("age <= 70", "age >= 70"),
        ("One warning.", "One warning. And another."),
        ("", "42"),
        ("", {"image/png": "AAAA"}),
        ({"text/html": "<td>358</td>"}, {"text/html": "<td>195</td>"}),
    ],
)
def test_another_result_is_stale(stored, fresh):
    assert "stored:" in difference(shown(stored), shown(fresh))


def test_outputs_are_stored_and_then_compared(tmp_path):
    def write(name, *sources):
        nbformat.write(nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)]), tmp_path / name)

    def run(*flags):
        return subprocess.run([sys.executable, RUNNER, tmp_path, *flags], capture_output=True, text=True)

    (tmp_path / "count").write_text("40")
    write("reads.ipynb", "from pathlib import Path", "print(Path('count').read_text())")
    write("steady.ipynb", "6 * 7", "#| eval: false\n1 / 0")
    assert run("--save").returncode == 0
    assert nbformat.read(tmp_path / "steady.ipynb", 4).cells[0].outputs[0].data["text/plain"] == "42"

    (tmp_path / "count").write_text("50")
    write("raises.ipynb", "1 / 0")
    result = run()
    failed = f"Failed: {tmp_path.name}/raises.ipynb {tmp_path.name}/reads.ipynb\n"
    assert result.returncode == 1 and failed in result.stdout
    assert "ZeroDivisionError" in result.stdout and "stored: 40\n     now: 50" in result.stdout
