"""From a table to specimens, tests and blocks.

`pooled.PooledData` is the way in. `parsing` says what cells mean, `layouts` turns rows into `records.Records`, and
`checks` looks for signs that a table was misread. The other layers work on the resulting `sample.Sample`.
"""
