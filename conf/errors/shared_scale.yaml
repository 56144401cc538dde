name: shared_scale
spread: 0.5  # the shared variance is uniform on 1 - spread to 1 + spread
