"""One fit over several processes, each of which holds some of the units and their rows of W.

`parts`, `table` and `edges` read the files, `ids` numbers the units, `sample` chooses those that stay, and
`dataset` builds y and X. The ordinary estimators then run on each process's rows.
"""
