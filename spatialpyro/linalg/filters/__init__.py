"""The filter L(φ) = I − Σ φ_j B_j in space and time: its stable region, its solves, and what they cost."""
