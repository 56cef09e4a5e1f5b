"""Running the manual's pages. As a script, it renews the output and the pictures that they show.

A `text` block right after a `python` block is what that block prints. A picture `images/NAME.png` is the page's own if
its code writes `NAME.png`. The README's picture is a screenshot of the report that its code writes.
"""

import contextlib
import io
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
README, IMAGES = PROJECT / "README.md", PROJECT / "docs" / "images"
PAGES = [README, *sorted((PROJECT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?P<skipped><!-- not run:[^\n]*\n)?```python\n(?P<code>.*?)```(\n\n```text\n(?P<shown>.*?)```)?",
    re.DOTALL,
)
NUMBER = re.compile(r"(± )?(-?\d+(?:,\d{3})*(?:\.(\d+))?(?:e([-+]\d+))?)")
# Two columns bring the report's first plots into a picture that is wider than high.
COLUMNS = (
    "<style>body { columns: 2; column-gap: 3em; column-fill: auto; max-width: none; height: 960px }</style>"
)


def blocks_of(text):
    return [block for block in BLOCK.finditer(text) if not block["skipped"]]


def run(blocks):
    """Return what each block prints. They run as one file, so that the compiler can name a line of it."""
    Path("page.py").write_text("print(end='\\f')\n".join(block["code"] for block in blocks))
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path("page.py")
    return printed.getvalue().split("\f")


def differences(printed, shown):
    """Another machine may round differently, and so make other draws. So numbers need only be close."""
    words = [re.sub(r"--+", " ", NUMBER.sub("#", text)).split() for text in (printed, shown)]
    if words[0] != words[1]:
        return ["the words"]
    found = []
    for new, old in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        a, b = (float(number[2].replace(",", "")) for number in (new, old))
        last_digit = 10.0 ** (int(old[4] or 0) - len(old[3] or ""))
        is_rough = old[1] or "," in old[2]  # An error, or an ESS.
        if abs(a - b) > max(3.5 * last_digit, (0.35 if is_rough else 0.03) * abs(b)):
            found.append(f"{new[2]} for {old[2]}")
    return found


def own_pictures(text):
    return [name for name in re.findall(r"images/([\w-]+\.png)", text) if f'savefig("{name}"' in text]


def renew(page):
    text = page.read_text()
    blocks = blocks_of(text)
    for block, printed in reversed(list(zip(blocks, run(blocks), strict=True))):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    page.write_text(text)
    for name in own_pictures(text):
        shutil.copy(name, IMAGES)
    if page == README and shutil.which("chromium"):
        screenshot(Path("report", "report.html").resolve(), IMAGES / "report.png")


def screenshot(report, picture):
    report.write_text(report.read_text().replace("</head>", f"{COLUMNS}</head>"))
    flags = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=2000,966"]
    subprocess.run(
        ["chromium", *flags, f"--screenshot={picture}", report.as_uri()], check=True, capture_output=True
    )


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    showing = [page for page in PAGES if any(b["shown"] is not None for b in blocks_of(page.read_text()))]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or showing:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            renew(page)
        print(page.name)
