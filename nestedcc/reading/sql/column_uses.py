"""What an SQL expression does with each of its columns, read off DuckDB's parse tree."""

import re
from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

from nestedcc.reading.names import folded
from nestedcc.reading.uses import Use

Node: TypeAlias = dict[str, Any]

_OF_TEXT = re.compile(
    r"!?~.*|\|\||\^@|(try_)?strptime|regexp_\w+|str(ing)?_\w+|\w*trim|[lr]pad|concat\w*|sub(str|string)\w*|left\w*|"
    r"right\w*|replace|translate|split\w*|upper|lower|[ul]case|\w*len(gth)?\w*|contains|(starts|ends)_with|prefix|"
    r"suffix|instr|position|strpos|reverse|strip_accents|\w*like\w*|format|printf|md5\w*|sha\d+|hash"
)
_OF_DATES = re.compile(
    r"age|date_?(add|diff|part|sub|trunc)|(iso)?year\w*|quarter|month\w*|week\w*|day\w*|isodow|decade|century|last_day|"
    r"strftime|julian|time_bucket|timezone|hour|minute|second|epoch"
)
_CHOOSING = {"nullif": Use.COMPARED, "ifnull": Use.COMPARED, "least": Use.ORDERED, "greatest": Use.ORDERED}
_EQUALITIES = {"EQUAL", "NOTEQUAL", "IN", "NOT_IN", "DISTINCT_FROM", "NOT_DISTINCT_FROM"}
_TEXT_TYPES, _DATE_TYPES = ("VARCHAR", "TEXT", "STRING", "CHAR", "BPCHAR", "NVARCHAR"), ("DATE", "TIMESTAMP")
_KEEPING_DIGITS = ("+", "-", "*", "/", "//", "%", "abs", "floor", "trunc", "round")


def uses_in(root: Node, result: Use, times: Collection[str]) -> Iterator[tuple[str, Use]]:
    """`result` is the use of the expression's value, which coalesce, CASE and the like hand on to their columns.

    Whatever is compared with one of the columns of `times` is a time too.
    """
    waiting = [(root, result)]
    while waiting:
        node, use = waiting.pop()
        if node["class"] == "COLUMN_REF":
            yield ".".join(node["column_names"]), use
            continue
        children, function = list(_children(node)), node.get("function_name", "").lower()
        # (exit - born) // 10000 is the age by the digits, and so is exit - born > 400000.
        digits = use & Use.DIGITS if function in _KEEPING_DIGITS or node["class"] == "CAST" else Use.NONE
        if function in _KEEPING_DIGITS or node["type"].startswith("COMPARE_"):
            digits |= Use.DIGITS if any(map(_is_in_digits, children)) else Use.NONE
        waiting += [(child, own | digits) for child, own in _handed_on(node, children, use, times)]


def _handed_on(node: Node, children: list[Node], use: Use, times: Collection[str]) -> list[tuple[Node, Use]]:
    function, kind = node.get("function_name", "").lower(), node["type"]
    if node["class"] == "CASE" or function == "if":
        tests = [check["when_expr"] for check in node["case_checks"]] if node["class"] == "CASE" else children[:1]
        results = [child for child in children if not any(child is test for test in tests)]
        shared = use | _beside(results, times)
        return [*((test, Use.NONE) for test in tests), *((child, shared) for child in results)]
    if kind == "OPERATOR_COALESCE" or function in _CHOOSING:
        own = use | _CHOOSING.get(function, Use.COMPARED) | _beside(children, times)
    elif kind.startswith("COMPARE_"):
        own = (Use.COMPARED if kind.removeprefix("COMPARE_") in _EQUALITIES else Use.ORDERED) | _beside(children, times)
    elif node["class"] == "CAST":
        own = Use.TEXT if _type_of(node) in _TEXT_TYPES else Use.TIME if _is_dated(node, times) else Use.NUMBER
    elif function in ("+", "-"):
        first, *rest = children
        is_date = any(map(_is_interval, rest)) or (function == "-" and any(_is_dated(own, times) for own in rest))
        added = Use.ORDERED | Use.ADDED
        return [(first, added | Use.TIME if is_date else added), *((child, added) for child in rest)]
    elif _OF_TEXT.fullmatch(function) or kind.startswith("ARRAY_") or node["class"] == "COLLATE":
        own = Use.TEXT
    else:
        own = Use.TIME if _OF_DATES.fullmatch(function) else Use.NUMBER if function else Use.NONE
    return [(child, own) for child in children]


def _beside(siblings: list[Node], times: Collection[str]) -> Use:
    """What the constants and the times among them say about the rest."""
    use = Use.NONE
    for node in siblings:
        kind, text = _literal(node)
        if kind in ("INTEGER", "NUMERIC"):
            use |= Use.NUMBER
        elif _is_dated(node, times) or (kind == "STRING" and re.match(r"\d{4}-\d\d?-\d\d?", text)):
            use |= Use.TIME
        elif kind == "STRING":
            use |= Use.CODE if re.fullmatch(r"-?\d{1,7}(\.\d+)?", text) else Use.TEXT
    return use


def _is_dated(node: Node, times: Collection[str]) -> bool:
    """Whether it is plainly a date, or one of the study's times."""
    function, children = node.get("function_name", "").lower(), list(_children(node))
    if function in ("+", "-") and len(children) == 2:
        return (_is_interval(children[1]) or bool(_literal(children[1])[0])) and _is_dated(children[0], times)
    if node["class"] == "COLUMN_REF":
        return folded(".".join(node["column_names"])) in map(folded, times)
    return function == "make_date" or _type_of(node).startswith(_DATE_TYPES)


def _is_interval(node: Node) -> bool:
    is_made = re.fullmatch(r"to_(year|month|week|day)s", node.get("function_name", "").lower())
    return bool(is_made) or _type_of(node) == "INTERVAL"


def _is_in_digits(node: Node) -> bool:
    """Whether it is a year in digits, a part in 10000, or more days than anyone lives. 1940 * 10000 + 101 is too."""
    if node.get("function_name") in ("+", "*"):
        return any(map(_is_in_digits, _children(node)))
    kind, text = _literal(node)
    number = abs(float(text)) if kind in ("INTEGER", "NUMERIC") and re.fullmatch(r"[\d.eE+-]+", text) else 0
    return number >= 50_000 or number in (1e-4, 10_000, 20_000, 30_000, 40_000)


def _literal(node: Node) -> tuple[str, str]:
    literal = node.get("literal") or {}
    return literal.get("kind", ""), literal.get("text") or ""


def _type_of(cast: Node) -> str:
    return str((cast.get("type_expr") or {}).get("type_name", "")).upper()


def _children(tree: Any) -> Iterator[Node]:
    for value in tree.values() if isinstance(tree, dict) else tree:
        if isinstance(value, dict) and "class" in value:
            if value["class"] != "TYPE":
                yield value
        elif isinstance(value, dict | list):
            yield from _children(value)
