"""From formulas and a Panel to a Specification, and from that to a Design of tensors. Labels come off here."""
