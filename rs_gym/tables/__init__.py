"""Reading users' tables of results: from a file to cells, columns, numbers and alternatives.

`table.read_table` runs the steps in turn. `delimited`, `workbook` or `frames` makes rows of cells,
`header` finds the headings, `columns` judges each column, `layout` decides which hold names and
which hold results, and `results` extracts them.
"""
