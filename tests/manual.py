"""The manual's code for other tests: the classes of docs/components.md, and whole pages."""

import ast
import contextlib
import functools
import re
import tempfile
from pathlib import Path

import matplotlib

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def _definitions():
    page = (ROOT / "docs" / "components.md").read_text(encoding="utf-8")
    tree = ast.parse("\n".join(EXAMPLE.findall(page)))
    kept = ast.Import | ast.ImportFrom | ast.ClassDef
    tree.body = [statement for statement in tree.body if isinstance(statement, kept)]
    return compile(tree, "components.md", "exec")


# As members of this module, they can be pickled.
exec(_definitions())


@functools.cache
def executed(page):
    """The names that a page's examples define, after running them once in an empty folder."""
    matplotlib.use("agg")
    namespace = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in EXAMPLE.findall((ROOT / "docs" / page).read_text(encoding="utf-8")):
            exec(compile(example, page, "exec"), namespace)
        namespace["pictures"] = sorted(path.name for path in Path().glob("*.png"))
    return namespace
