"""The plausible ways to read a table, judged by what its columns hold. Names are only hints.

`whole_table.py` joins the guesses at the results (`outcomes.py`), at what a row stands for (`rows.py`), and at tables
of counts (`counts.py`).
"""
