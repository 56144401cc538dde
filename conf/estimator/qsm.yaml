name: qsm
