"""Reading users' tables of results: from a file to cells, columns, numbers and alternatives."""
