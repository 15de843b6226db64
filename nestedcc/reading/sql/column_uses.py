"""Find how an SQL expression uses each of its columns, from DuckDB's parse tree."""

import re
from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

from nestedcc.reading.names import fold_case
from nestedcc.reading.uses import Use

Node: TypeAlias = dict[str, Any]

_TEXT_FUNCTIONS = re.compile(
    r"!?~.*|\|\||\^@|(try_)?strptime|regexp_\w+|str(ing)?_\w+|\w*trim|[lr]pad|concat\w*|sub(str|string)\w*|left\w*|"
    r"right\w*|replace|translate|split\w*|upper|lower|[ul]case|\w*len(gth)?\w*|contains|(starts|ends)_with|prefix|"
    r"suffix|instr|position|strpos|reverse|strip_accents|\w*like\w*|format|printf|md5\w*|sha\d+|hash"
)
_DATE_FUNCTIONS = re.compile(
    r"age|date_?(add|diff|part|sub|trunc)|(iso)?year\w*|quarter|month\w*|week\w*|day\w*|isodow|decade|century|last_day|"
    r"strftime|julian|time_bucket|hour|minute|second|epoch"
)
_SELECTING_FUNCTIONS = {"nullif": Use.COMPARED, "ifnull": Use.COMPARED, "least": Use.ORDERED, "greatest": Use.ORDERED}
_EQUALITIES = {"EQUAL", "NOTEQUAL", "IN", "NOT_IN", "DISTINCT_FROM", "NOT_DISTINCT_FROM"}
_TEXT_TYPES, _DATE_TYPES = ("VARCHAR", "TEXT", "STRING", "CHAR", "BPCHAR", "NVARCHAR"), ("DATE", "TIMESTAMP")
_DIGIT_ARITHMETIC = ("+", "-", "*", "/", "//", "%", "abs", "floor", "trunc", "round")


def uses_in(root: Node, result: Use, times: Collection[str]) -> Iterator[tuple[str, Use]]:
    """Yield each column reference in an expression, with its use.

    Args:
        root: The parse tree of the expression.
        result: The use of the expression's value. coalesce, CASE and similar forms pass it on to their columns.
        times: The study's time columns. Anything that is compared with one of them is a time too.
    """
    stack = [(root, result)]
    while stack:
        node, use = stack.pop()
        if node["class"] == "COLUMN_REF":
            yield ".".join(node["column_names"]), use
            continue
        children, function = list(children_of(node)), node.get("function_name", "").lower()
        # Both (exit - born) // 10000 and exit - born > 400000 compute an age from the digits of the dates.
        digits = use & Use.DIGITS if function in _DIGIT_ARITHMETIC or node["class"] == "CAST" else Use.NONE
        if function in _DIGIT_ARITHMETIC or node["type"].startswith("COMPARE_"):
            digits |= Use.DIGITS if any(map(_suggests_digit_dates, children)) else Use.NONE
        stack += [(child, child_use | digits) for child, child_use in _child_uses(node, children, use, times)]


def _child_uses(node: Node, children: list[Node], use: Use, times: Collection[str]) -> list[tuple[Node, Use]]:
    """Pair each child of a node with the use that the node makes of it."""
    function, kind = node.get("function_name", "").lower(), node["type"]
    if node["class"] == "CASE" or function == "if":
        tests = [check["when_expr"] for check in node["case_checks"]] if node["class"] == "CASE" else children[:1]
        results = [child for child in children if not any(child is test for test in tests)]
        shared = use | _implied_use(results, times)
        return [*((test, Use.NONE) for test in tests), *((child, shared) for child in results)]
    if kind == "OPERATOR_COALESCE" or function in _SELECTING_FUNCTIONS:
        shared = use | _SELECTING_FUNCTIONS.get(function, Use.COMPARED) | _implied_use(children, times)
    elif kind.startswith("COMPARE_"):
        is_equality = kind.removeprefix("COMPARE_") in _EQUALITIES
        shared = (Use.COMPARED if is_equality else Use.ORDERED) | _implied_use(children, times)
    elif node["class"] == "CAST":
        shared = Use.TEXT if type_of(node) in _TEXT_TYPES else Use.TIME if _is_dated(node, times) else Use.NUMBER
    elif function in ("+", "-"):
        first, *rest = children
        is_date = any(map(is_interval, rest)) or (function == "-" and any(_is_dated(term, times) for term in rest))
        added = Use.ORDERED | Use.ADDED
        return [(first, added | Use.TIME if is_date else added), *((child, added) for child in rest)]
    elif function == "timezone":
        shared = Use.TIME | Use.ZONED
    elif _TEXT_FUNCTIONS.fullmatch(function) or kind.startswith("ARRAY_") or node["class"] == "COLLATE":
        shared = Use.TEXT
    else:
        shared = Use.TIME if _DATE_FUNCTIONS.fullmatch(function) else Use.NUMBER if function else Use.NONE
    return [(child, shared) for child in children]


def _implied_use(siblings: list[Node], times: Collection[str]) -> Use:
    """Infer the use of a group of operands from the constants and time columns among them."""
    use = Use.NONE
    for node in siblings:
        kind, text = literal_of(node)
        if kind in ("INTEGER", "NUMERIC"):
            use |= Use.NUMBER
        elif _is_dated(node, times) or (kind == "STRING" and re.match(r"\d{4}-\d\d?-\d\d?", text)):
            use |= Use.TIME
        elif kind == "STRING":
            use |= Use.CODE if re.fullmatch(r"-?\d{1,7}(\.\d+)?", text) else Use.TEXT
    return use


def _is_dated(node: Node, times: Collection[str]) -> bool:
    """Check whether a node is clearly a date, or one of the study's time columns."""
    function, children = node.get("function_name", "").lower(), list(children_of(node))
    if function in ("+", "-") and len(children) == 2:
        return (is_interval(children[1]) or bool(literal_of(children[1])[0])) and _is_dated(children[0], times)
    if node["class"] == "COLUMN_REF":
        return fold_case(".".join(node["column_names"])) in map(fold_case, times)
    return function == "make_date" or type_of(node).startswith(_DATE_TYPES)


def is_interval(node: Node) -> bool:
    is_constructor = re.fullmatch(r"to_(year|month|week|day)s", node.get("function_name", "").lower())
    return bool(is_constructor) or type_of(node) == "INTERVAL"


def _suggests_digit_dates(node: Node) -> bool:
    """Check whether a constant suggests arithmetic on dates in digits, such as 20100131.

    It does if it is a whole number of years in digits (a multiple of 10000), 1/10000, or more days than anyone lives. A
    sum or a product with such a constant counts too, as in 1940 * 10000 + 101.
    """
    if node.get("function_name") in ("+", "*"):
        return any(map(_suggests_digit_dates, children_of(node)))
    kind, text = literal_of(node)
    number = abs(float(text)) if kind in ("INTEGER", "NUMERIC") and re.fullmatch(r"[\d.eE+-]+", text) else 0
    return number >= 50_000 or number in (1e-4, 10_000, 20_000, 30_000, 40_000)


def literal_of(node: Node) -> tuple[str, str]:
    """Return the kind and the text of a literal, or two empty strings for any other node."""
    literal = node.get("literal") or {}
    return literal.get("kind", ""), literal.get("text") or ""


def type_of(cast: Node) -> str:
    """Return the target type of a cast in upper case, or an empty string for any other node."""
    return str((cast.get("type_expr") or {}).get("type_name", "")).upper()


def children_of(tree: Any) -> Iterator[Node]:
    """Yield the expressions directly below a node, skipping type names."""
    for value in tree.values() if isinstance(tree, dict) else tree:
        if isinstance(value, dict) and "class" in value:
            if value["class"] != "TYPE":
                yield value
        elif isinstance(value, dict | list):
            yield from children_of(value)


def nodes_of(tree: Any) -> Iterator[Node]:
    """Yield every node of a parse tree, depth first."""
    stack = [tree]
    while stack:
        node = stack.pop()
        if isinstance(node, dict):
            yield node
            stack.extend(reversed(node.values()))
        elif isinstance(node, list):
            stack.extend(reversed(node))
