"""The file format of results and checkpoints, described in docs/file-format.md, and its migrations."""
