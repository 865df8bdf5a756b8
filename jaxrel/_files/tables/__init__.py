"""Find a table in a CSV file or a workbook, and read its cells as numbers with their units.

`locate.read_table` is the entry. `grids` cuts the file into rows of cells, through `workbooks` if it
is one. `header` finds the rows of headings, whose meanings `lexicon` looks up in `vocabulary`, and
`locate` picks the sheet that fits best. The resulting `table.InputTable` reads each number with
`cells` and scales it by `units`. Units such as MPa are never converted: `dimensional_analysis` only
compares them.

Nothing here imports the readers of models or of fault trees.
"""
