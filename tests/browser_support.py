"""A headless Chromium for the tests of web pages. It is the system's own: playwright downloads nothing."""

from contextlib import contextmanager

from tests.support import need_module, need_program

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # No name resolves, so that the browser reaches nothing but loopback.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]
_PATIENCE_MS = 90_000


@contextmanager
def chromium(*flags):
    """A playwright `Browser`. Use it on the thread that opened it."""
    need_module("playwright")
    program = need_program("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=[*_FLAGS, *flags], timeout=_PATIENCE_MS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def with_extension(extension, profile):
    """A playwright `BrowserContext` of a browser that has loaded this folder."""
    need_module("playwright")
    program = need_program("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch_persistent_context(
            profile,
            executable_path=program,
            args=[*_FLAGS, f"--load-extension={extension}"],
            ignore_default_args=["--disable-extensions"],
            viewport={"width": 1024, "height": 700},
            timeout=_PATIENCE_MS,
        )
        browser.set_default_timeout(_PATIENCE_MS)
        try:
            yield browser
        finally:
            browser.close()


def new_page(browser, width=1024, height=700, **options):
    """A page with cookies of its own and generous waits. `page.problems` lists its uncaught script errors."""
    page = browser.new_context(viewport={"width": width, "height": height}, **options).new_page()
    page.set_default_timeout(_PATIENCE_MS)
    page.problems = []
    page.on("pageerror", lambda error: page.problems.append(str(error)))
    return page
