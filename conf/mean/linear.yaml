_target_: null  # X times beta; or a class that takes the number of columns first
