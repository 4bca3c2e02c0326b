"""The parameters that can be estimated, one family a file. Each turns a table's columns into a solved `Problem`.

Start with `base.py`. docs/extending/estimand.md shows how to add an estimand.
"""
