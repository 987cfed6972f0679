"""The documentation site builds without warnings, and works offline in a browser."""

import re
import subprocess
import sys
from pathlib import Path

from browser import opened


def test_site(tmp_path):
    source = Path(__file__).parents[1] / "nbs"
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", source, tmp_path / "site"], check=True)
    for page in (tmp_path / "site").rglob("*.html"):
        assert not re.search(r"#\|\s*(export|default_exp|eval)", page.read_text()), page

    with opened(tmp_path / "site/estimators/bounds.html") as (page, problems):
        page.wait_for_selector("mjx-container")
        assert page.locator("mjx-merror").count() == 0
        page.click(".sidebar-tree >> text=API reference")
        assert "fit_calibrate" in page.inner_text("article")
        page.fill("input.sidebar-search", "abstention")
        page.keyboard.press("Enter")
        page.wait_for_selector("ul.search >> text=Benjamini-Hochberg and abstention")
    assert problems == []
