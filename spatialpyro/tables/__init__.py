"""Files, the Panel and its periods. Nothing here knows of weights."""
