"""From a table and formulas to a Design of tensors. Labels come off here."""
