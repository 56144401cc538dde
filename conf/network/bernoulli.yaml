name: bernoulli
degree: 5.0  # each link has probability degree / n
normalize: row
