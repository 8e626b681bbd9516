"""The parts of the one form C(η)[L(φ) y* − Xβ − Dα] = ε: error structures, outcome families and absorbed effects."""
