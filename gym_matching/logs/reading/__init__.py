"""Reading a log of arrivals from a file or a data frame. Start at `read.read_log`, which takes these steps in order:

1. `options` checks the arguments.
2. `opening` opens each source as a `Table`: text through `delimited` and `quotes`, and spreadsheets through `workbook`.
   `headers` finds the header row.
3. `layout` decides which column holds what. If one is missing, `suggestion` lists the columns in the error message, and
   adds a command if `guessing` finds one that works.
4. `arrivals` keeps the rows that `selection` chooses, and reads each one's side, its class with `classes`, and its
   waiting time with `waiting`. `cells` knows the words for a missing value, and `values` parses the others. For a
   value that cannot be read, `bad_rows` finds the row.
5. `times` reads all the time columns together: text with `dates`, or with `patterns` if the user gave a format.
   `placeholders` removes the times that stand for "never".
6. `assembly` drops incomplete rows, numbers the classes and sorts the arrivals into an `ArrivalLog`.
7. `review` cuts the log to a window of time, and warns about whatever would distort its rates. `wait_units`
   warns about waits whose header names another unit than the market's.

In a forked worker, `fresh_process` runs steps 2 to 7 in a new process. A "doubt" is a warning that stays on the log.
"""
