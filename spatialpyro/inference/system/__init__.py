"""Samplers for the censored spatial system of Baltagi, Egger and Kesina (2017)."""
