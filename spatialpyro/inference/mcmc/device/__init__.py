"""The passes over rows in torch, for all chains at once, on any device."""
