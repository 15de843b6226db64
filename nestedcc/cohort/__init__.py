"""From rows as read to spells at risk, and the risk sets that they form."""
