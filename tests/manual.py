"""The classes that docs/components.md shows, so that the contract tests hold them too."""

import ast
import re
from pathlib import Path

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
