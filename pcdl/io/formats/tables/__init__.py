"""Tables, as delimited text or as sheets: grids, lists of values and lists of cells."""
