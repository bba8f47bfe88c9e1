# anovaBF on npk. Prints each model's log Bayes factor against the blocks alone, its proportional
# error, and last the processor seconds. The argument is the number of iterations.
suppressMessages(library(BayesFactor))
set.seed(1)
iterations <- as.integer(commandArgs(TRUE)[1])
seconds <- system.time(
  found <- anovaBF(yield ~ N * P * K + block, npk, whichRandom = "block",
                   iterations = iterations, progress = FALSE)
)
write.table(extractBF(found, logbf = TRUE)[, c("bf", "error")], sep = ",", col.names = FALSE)
cat(sprintf('"seconds",%f,0\n', sum(seconds[c("user.self", "sys.self")])))
