"""Reading users' tables of results: from a file to cells, columns, numbers and alternatives.

`sources` makes a sheet of columns, and `reading` runs the other steps in turn. `layout` decides
which columns hold names and which hold results, and `results` extracts them. `aggregates` and
`running` find what is worked out from other results, and `doubts` checks the verdict against the
columns left out. Where any of them cannot go on, `offers` lists the commands that would.
"""
