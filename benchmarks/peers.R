# JAGS and bridgesampling on the benchmark problems. Prints one CSV row for each seed.
#   Rscript peers.R squared|pines|bridge SEEDS [DATA.csv PRIOR]
suppressMessages({library(rjags); library(coda)})
args <- commandArgs(TRUE)
job <- args[1]
seeds <- seq_len(as.integer(args[2]))
seconds <- function() proc.time()[["elapsed"]]

start <- function(code, data, seed) {
  inits <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
  model <- jags.model(textConnection(code), data, inits, n.adapt = 500, quiet = TRUE)
  update(model, 500, progress.bar = "none")
  model
}

index_run <- function(model, began, draws) {
  sampling <- seconds()
  m <- coda.samples(model, "m", draws, progress.bar = "none")[[1]] - 1
  cat(mean(m), effectiveSize(m), seconds() - sampling, seconds() - began, sep = ",")
  cat("\n")
}

squared <- "model {
  m ~ dcat(c(0.25, 0.75))
  z[1] ~ dnorm(-1, 5)
  z[2] ~ dnorm(1, 5)
  x ~ dnorm(z[m]^2, 10)
}"

single <- "model {
  a ~ dnorm(3000, 1e-6)
  b ~ dnorm(185, 1e-4)
  tau ~ dgamma(3, 180000)
  for (i in 1:length(y)) { y[i] ~ dnorm(a + b * x[i], tau) }
}"

# Row j of each table holds regression j's prior in column j, and its pseudo-prior in the other.
joint <- "model {
  m ~ dcat(prior)
  for (j in 1:2) {
    a[j] ~ dnorm(a_mean[j, m], a_precision[j, m])
    b[j] ~ dnorm(b_mean[j, m], b_precision[j, m])
    tau[j] ~ dgamma(shape[j, m], rate[j, m])
  }
  for (i in 1:length(y)) { y[i] ~ dnorm(a[m] + b[m] * x[m, i], tau[m]) }
}"

if (job != "squared") {
  pines <- read.csv(args[3])
  x <- rbind(pines$x, pines$z)
  alone <- function(j, seed) start(single, list(y = pines$y, x = x[j, ]), seed)
  posterior <- function(model, n) coda.samples(model, c("a", "b", "tau"), n, progress.bar = "none")
}

for (seed in seeds) {
  began <- seconds()
  if (job == "squared") {
    index_run(start(squared, list(x = 0.4), seed), began, 200000)
  } else if (job == "pines") {
    pilots <- lapply(1:2, function(j) as.matrix(posterior(alone(j, seed), 5000)))
    table <- function(prior, moment) {
      values <- matrix(sapply(pilots, moment), 2, 2)
      diag(values) <- prior
      values
    }
    data <- list(
      y = pines$y, x = x, prior = c(1 - as.numeric(args[4]), as.numeric(args[4])),
      a_mean = table(3000, function(d) mean(d[, "a"])),
      a_precision = table(1e-6, function(d) 1 / var(d[, "a"])),
      b_mean = table(185, function(d) mean(d[, "b"])),
      b_precision = table(1e-4, function(d) 1 / var(d[, "b"])),
      shape = table(3, function(d) mean(d[, "tau"])^2 / var(d[, "tau"])),
      rate = table(180000, function(d) mean(d[, "tau"]) / var(d[, "tau"]))
    )
    index_run(start(joint, data, seed), began, 30000)
  } else {
    set.seed(seed)
    loadNamespace("bridgesampling")
    models <- lapply(1:2, alone, seed)
    sampling <- seconds()
    evidence <- sapply(1:2, function(j) {
      log_posterior <- function(p, data) {
        sum(dnorm(pines$y, p["a"] + p["b"] * x[j, ], p["tau"]^-0.5, log = TRUE)) +
          dnorm(p["a"], 3000, 1000, log = TRUE) + dnorm(p["b"], 185, 100, log = TRUE) +
          dgamma(p["tau"], 3, 180000, log = TRUE)
      }
      bridgesampling::bridge_sampler(
        posterior(models[[j]], 10000), log_posterior = log_posterior, data = NULL, silent = TRUE,
        lb = c(a = -Inf, b = -Inf, tau = 0), ub = c(a = Inf, b = Inf, tau = Inf)
      )$logml
    })
    cat(format(diff(evidence), digits = 12), NA, seconds() - sampling, seconds() - began, sep = ",")
    cat("\n")
  }
}
