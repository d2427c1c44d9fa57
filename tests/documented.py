"""What the docs say, in the form in which the tests compare it with the code."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

import gvar as gv

ROOT = Path(__file__).parent.parent
_WARNINGS = "".join(
    page.read_text().partition("\n## Warnings")[2].partition("\n## ")[0]
    for page in sorted((ROOT / "docs").glob("*.md"))
)
WARNING_PHRASES = re.findall(r"`([^`]+)`", " ".join(re.findall(r"^\| (`.*?) \|", _WARNINGS, re.M)))
"""From the first column of the tables under each page's heading "Warnings"."""

_NUMBER = re.compile(r"([-+]?\d+\.?\d*(?:\(\d+\.?\d*\))?(?:e[-+]?\d+)?)")


def is_documented(warning: str) -> bool:
    return any(phrase in warning for phrase in WARNING_PHRASES)


def agrees(printed: str, shown: str) -> bool:
    """Word for word, and in each number up to what another machine's rounding may change."""
    own, other = (_NUMBER.split(" ".join(re.sub("--+", "-", t).split())) for t in (printed, shown))
    return own[::2] == other[::2] and all(map(_same_number, own[1::2], other[1::2]))


def _same_number(printed: str, shown: str) -> bool:
    if "(" in printed and "(" in shown:
        a, b = gv.gvar(printed), gv.gvar(shown)
        return max(abs(a.mean - b.mean), abs(a.sdev - b.sdev)) <= 0.11 * b.sdev
    if "(" in printed + shown or "." not in shown or "e" in shown:
        return printed == shown
    return abs(float(printed) - float(shown)) < 1.5 * 10.0 ** -len(shown.partition(".")[2])


def source_texts() -> Iterator[tuple[str, str]]:
    """The file and each text of the package that is no docstring, refusal or help of a flag."""
    for path in sorted((ROOT / "lsqfit_ode").rglob("*.py")):
        for text in _texts(ast.parse(path.read_text())):
            yield path.relative_to(ROOT / "lsqfit_ode").as_posix(), text


def _texts(node: ast.AST) -> Iterator[str]:
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if docstring or isinstance(node, ast.Raise) or called.endswith(("Error", "add_argument")):
        return
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from _texts(child)
