"""From a file's bytes, or a user's data frame, to a table.

`reader.read_table` opens a file (`source`) and offers it to each of the `formats`. Text files and workbooks become a
`grid` of text cells, in which the header is located and `numerals` are converted. `table.Table` is what the rest of
gtorch sees.
"""
