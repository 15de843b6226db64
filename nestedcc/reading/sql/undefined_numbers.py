"""Rewrite an SQL expression so that an undefined number (NaN), as from 0 / 0, becomes NULL."""

import json
from typing import Any

from nestedcc.reading.sql.column_uses import Node, nodes_of
from nestedcc.reading.sql.engine import connect


def with_null_for_nan(root: Node) -> Node | None:
    """Return the rewritten parse tree, or None if the rewriting could make no difference to the result."""
    nodes = list(nodes_of(root))
    if not (any(map(_may_give_nan, nodes)) and any(map(_treats_nan_as_a_number, nodes))):
        return None
    with connect() as connection:
        template = connection.execute("SELECT json_serialize_sql(?)", ["SELECT nullif(0, 'NaN'::DOUBLE)"]).fetchall()
    nullif = json.loads(template[0][0])["statements"][0]["node"]["select_list"][0]
    first, nan = nullif["arguments"]

    def guarded(tree: Any) -> Any:
        if not isinstance(tree, dict):
            return list(map(guarded, tree)) if isinstance(tree, list) else tree
        node = {key: guarded(value) for key, value in tree.items()}
        return nullif | {"arguments": [first | {"expression": node}, nan]} if _may_give_nan(tree) else node

    return dict(guarded(root))


def _may_give_nan(node: Node) -> bool:
    """Return whether a node is a division by something other than a constant, a logarithm, a root or a power."""
    name = node.get("function_name", "").lower() if node.get("class") == "FUNCTION" else ""
    if name in ("/", "//", "%"):
        return bool(node["arguments"][-1]["expression"]["class"] != "CONSTANT")
    return name in ("ln", "log", "log2", "log10", "sqrt", "^", "**", "pow", "power")


def _treats_nan_as_a_number(node: Node) -> bool:
    """Return whether a node gives an ordinary result for NaN, as a comparison does."""
    kind = str(node.get("type", ""))
    is_choice = node.get("function_name", "").lower() in ("least", "greatest", "ifnull")
    return is_choice or kind.startswith(("COMPARE_", "OPERATOR_COALESCE", "OPERATOR_IS_"))
