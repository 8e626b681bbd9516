"""Run the Python blocks of Markdown pages, and write what each prints under it. Figures are saved beside the page."""

import contextlib
import io
import re
import sys
import warnings
from pathlib import Path

import spatialpyro as spp

BLOCK = re.compile(
    r"(?P<source>^```python\n(?P<code>.*?)^```\n)(\n```text\n(?P<output>.*?)^```\n)?", re.DOTALL | re.MULTILINE
)


def with_output(text: str, name: str) -> str:
    """The page's text with fresh output. Its blocks share their variables."""
    variables: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile(block["code"], name, "exec"), variables)
        output = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        return block["source"] + (f"\n```text\n{output}\n```\n" if output else "")

    return BLOCK.sub(run, text)


def refresh(page: Path) -> None:
    """Rewrite a page in place, and keep only those of its files that it shows."""
    text = page.read_text(encoding="utf-8")
    earlier = set(page.parent.iterdir())
    with contextlib.chdir(page.parent):
        page.write_text(with_output(text, page.name), encoding="utf-8")
    for made in set(page.parent.iterdir()) - earlier:
        if f"]({made.name})" not in text:
            made.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", spp.SpatialWarning)  # the summaries repeat them
    for argument in sys.argv[1:]:
        refresh(Path(argument).resolve())
