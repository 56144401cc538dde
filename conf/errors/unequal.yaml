name: unequal
