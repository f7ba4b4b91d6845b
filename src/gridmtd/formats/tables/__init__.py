"""Reads and writes users' tables: CSV files, workbooks and data frames.

`sheets` gives the raw rows, and `reader` finds the header. `lists`, `bus_lists`, `side_tables`,
`incidents` and `tags` each read one kind of small table. Meter readings enter at `snapshot_tables`.
"""
