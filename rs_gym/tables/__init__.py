"""Reading users' tables of results: from a file to cells, columns, numbers and alternatives.

`sources` makes a sheet of columns, and `reading` runs the other steps in turn. `layout` decides
which columns hold names and which hold results, and `results` extracts them. `derived` finds what
is worked out from other results, and `doubts` checks the verdict against the columns left out.
"""
