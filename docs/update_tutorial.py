"""Run docs/tutorial.md, and renew its printed output, its pictures and its notebook."""

import contextlib
import io
import re
import shutil
import tempfile
import textwrap
from pathlib import Path
from typing import Any

import jupytext

PAGE = Path(__file__).resolve().with_name("tutorial.md")
# A block of code, and the block of output that may follow it.
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.S | re.M)
# Longer lines of output are folded, so that the page needs no scrolling.
WIDTH = 90


def run(page: str, namespace: dict[str, Any]) -> str:
    """The page, with what each block prints now. The pictures go to the working folder."""

    def renewed(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], PAGE.name, "exec"), namespace)
        lines = [textwrap.fill(line, WIDTH) + "\n" for line in printed.getvalue().splitlines()]
        return block[1] + (f"\n```text\n{''.join(lines)}```\n" if lines else "")

    return BLOCK.sub(renewed, page)


def notebook(page: str) -> str:
    book = jupytext.reads(page, "md")
    book.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}
    }
    # Jupytext's own names are random, and would change the file at every run.
    for number, cell in enumerate(book.cells):
        cell.id = f"cell-{number}"
    return jupytext.writes(book, "ipynb") + "\n"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = run(PAGE.read_text("utf-8"), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, PAGE.with_name("images"))
    PAGE.write_text(text, "utf-8")
    PAGE.with_suffix(".ipynb").write_text(notebook(text), "utf-8")
