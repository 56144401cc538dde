name: no_fourth_moment
