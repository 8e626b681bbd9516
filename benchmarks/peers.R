# Times one job of spatialreg or spatialprobit for peers.py. Arguments: a folder with data.csv and links.csv, and the job's name.
suppressMessages({library(spdep); library(spatialreg)})
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
data <- read.csv("data.csv")
links <- read.csv("links.csv")
neighbours <- structure(unname(lapply(split(links$j, links$i), sort)), class = "nb", region.id = seq_len(nrow(data)))
weights <- nb2listw(neighbours, style = "W")
sparse <- as(weights, "CsparseMatrix")
set.seed(0)
job <- switch(arguments[2],
  bayes = function() as.matrix(spBreg_lag(y ~ x1 + x2, data, weights)),
  tobit = function() spatialprobit::sartobit(y ~ x1 + x2, sparse, data)$B[, 1:4],
  probit = function() spatialprobit::sarprobit(y ~ x1 + x2, sparse, data)$B[, 1:4],
  qml = function() { fit <- lagsarlm(y ~ x1 + x2, data, weights, method = "Matrix"); c(fit$coefficients, fit$rho) })
seconds <- Inf
for (attempt in seq_len(if (arguments[2] == "qml") 5 else 2)) seconds <- min(seconds, system.time(result <- job())[["elapsed"]])
write(seconds, "seconds.txt")
write.table(result, "result.txt", row.names = FALSE, col.names = FALSE)
