import pandas as pd


def column_of(table, name, role):
    return table[name]
