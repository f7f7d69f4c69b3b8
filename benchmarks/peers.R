# Times one installed R package on one task, and prints the seconds and the coefficients as JSON.
# Usage: Rscript peers.R PACKAGE ARGUMENT...
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(arguments[1], character.only = TRUE))

# The median time of several runs, and the last run's value.
timed <- function(work, rounds) {
  seconds <- numeric(rounds)
  for (round in seq_len(rounds)) seconds[round] <- system.time(value <- work())[["elapsed"]]
  cat(sprintf('{"seconds": %g, "values": [%s]}\n', median(seconds), paste(format(value, digits = 12), collapse = ",")))
}

# A row for each test: the leading columns, then its members, padded.
member_matrix <- function(leading, members, padding) {
  widest <- max(lengths(members))
  padded <- sapply(members, function(pool) c(pool, rep(padding, widest - length(pool))))
  unname(cbind(leading, t(padded)))
}

if (arguments[1] == "aenetgt") {
  people <- read.csv(arguments[2])
  X <- cbind(1, as.matrix(people[paste0("x", 1:10)]))
  pool <- match(people$pool, unique(people$pool))
  members <- split(seq_along(pool), pool)
  Z <- member_matrix(cbind(tapply(people$result, pool, max), lengths(members), 1), members, -99)
  Y <- cbind(-99, 1, pool)
  timed(function() {
    coef <- NULL
    for (lambda in exp(seq(log(7), log(1), length.out = 25))) {
      coef <- as.numeric(enetgt(X, Y, Z, 0.95, 0.97, lambda, 1, binit = coef, tol = 1e-4)$b.enet)
    }
    coef
  }, 3)
} else if (arguments[1] == "groupTesting") {
  people <- read.csv(arguments[2])
  links <- read.csv(arguments[3])
  test <- match(links$test, unique(links$test))
  tests <- links[!duplicated(test), ]
  members <- split(match(links$person, people$person), test)
  assay <- match(tests$assay, unique(tests$assay))
  data <- member_matrix(cbind(tests$result, lengths(members), tests$se, tests$sp, assay), members, -9)
  X <- cbind(1, as.matrix(people[-1]))
  link <- glmLink("logit")
  set.seed(1)
  timed(function() {
    glm.gt(rep(0, ncol(X)), data, X, link$g, link$dg, link$d2g, covariance = TRUE, tracing = FALSE)$param
  }, 1)
} else if (arguments[1] == "PooledInfRate") {
  pools <- read.csv(arguments[2])
  pools <- pools[pools$group != 4871, ] # it stops with an error on this group
  timed(function() as.data.frame(pooledBin(pools$result, pools$size, group = pools$group))$P[1:8], 3)
} else if (arguments[1] == "PoolTestR") {
  pools <- read.csv(arguments[2])
  formula <- as.formula(paste("Result ~", arguments[3]))
  nodes <- as.integer(arguments[4])
  timed(function() lme4::fixef(PoolReg(formula, pools, NumInPool, nAGQ = nodes)), 1)
} else if (arguments[1] == "binGroup2") {
  timed(function() {
    OTC1(arguments[2], p = 0.01, group.sz = 3:30, trace = FALSE, print.time = FALSE)$opt.ET$value
  }, 1)
} else if (arguments[1] == "PoolPoweR") {
  timed(function() unlist(optimise_sN_prevalence(0.01, 1, 4, 40, 0.05)[c("s", "N")]), 1)
} else {
  n <- as.integer(arguments[3])
  p <- as.integer(arguments[4])
  file <- file(arguments[2], "rb")
  X <- matrix(readBin(file, "double", n * p), n)
  status <- readBin(file, "double", n)
  lambda <- readBin(file, "double", 25) / n
  close(file)
  timed(function() glmnet(X, status, family = "binomial", lambda = lambda)$df, 3)
}
