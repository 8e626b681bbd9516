"""Outcome families: how a latent value y* becomes an observation."""
