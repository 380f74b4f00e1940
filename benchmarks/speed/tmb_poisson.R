# Prints the median seconds of a fit, once the template is compiled.
library(TMB)
compile("tmb_poisson.cpp")
dyn.load(dynlib("tmb_poisson"))
y <- scan("y.txt", quiet = TRUE)
fit <- function() {
  start <- list(c = 0, free_phi = atanh(0.9), log_sigma = log(0.2), a = 0 * y)
  model <- MakeADFun(list(y = y), start, random = "a", DLL = "tmb_poisson", silent = TRUE)
  nlminb(model$par, model$fn, model$gr)
  sdreport(model, skip.delta.method = TRUE)
}
cat("\n", median(replicate(15, system.time(fit())[["elapsed"]])), "\n")
