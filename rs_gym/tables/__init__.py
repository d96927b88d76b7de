"""Reading users' tables of results: from a file to columns, results and a checked verdict.

`table` has `read_table`. `sources` makes a `sheet` of `columns` from a file or a DataFrame.
`layout` decides which hold names and which hold results, and `reading` extracts those `results`.
`totals`, `checks` and `series` find where another reading could change the verdict. `settling` runs
these steps, and turns a doubt into a refusal, with the commands that would answer it.
"""
