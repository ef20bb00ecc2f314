"""Which series add up to which: formulas, nodes, levels and summing matrices."""
