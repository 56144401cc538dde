name: best_2sls
