# Two CSV files to a printed table with spatialreg: nodes, edges, the response and the regressors.
# Two-stage least squares is its quickest estimator.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({ library(spdep); library(spatialreg) })
nodes <- read.csv(arguments[1], colClasses = "numeric")
edges <- read.csv(arguments[2], colClasses = "integer")
n <- nrow(nodes)
rows <- structure(match(edges$source, nodes$id), levels = as.character(seq_len(n)), class = "factor")
neighbours <- unname(split(match(edges$target, nodes$id), rows))
neighbours[lengths(neighbours) == 0] <- list(0L)
neighbours <- structure(neighbours, class = "nb", region.id = levels(rows))
weights <- nb2listw(neighbours, style = "W", zero.policy = TRUE)
model <- as.formula(paste(arguments[3], "~", arguments[4]))
print(summary(stsls(model, nodes, weights, zero.policy = TRUE)))
