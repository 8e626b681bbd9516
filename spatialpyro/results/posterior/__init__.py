"""The posterior of a spatial system."""
