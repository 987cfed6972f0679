"""Pages as a reader sees them, in headless Chromium."""

import os
import shutil
from contextlib import contextmanager

import pytest

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def opened(path):
    """The page, and a list of whatever went wrong or left the disk while it was open."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser, problems = playwright.chromium.launch(executable_path=chromium, args=QUIET), []
        page = browser.new_page()
        page.route("http*://**", lambda route: (problems.append(route.request.url), route.abort()))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        yield page, problems
        browser.close()


def overflowing(page, width=375):
    """The text of whatever scrolls sideways, or spills out of its cell, on a screen this wide with all folds open."""
    page.set_viewport_size({"width": width, "height": 700})
    page.eval_on_selector_all("details", "folds => folds.forEach(fold => fold.open = true)")
    spilling = "all => all.filter(one => one.scrollWidth > one.clientWidth + 1).map(one => one.innerText.slice(0, 60))"
    return page.eval_on_selector_all("html, .scroll, th, td:not(:has(.bar)), dd, .tiles > div", spilling)
