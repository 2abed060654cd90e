# Reads the cases that compare.py wrote, and writes the survival package's answers beside them.
suppressMessages({library(survival); library(jsonlite)})
folder <- commandArgs(TRUE)[1]

response <- function(case, status) sprintf("Surv(%stime, %s)", if (case$late) "entry, " else "", status)

# The infinitesimal jackknife, from refits. R has no robust errors for the predictions of a Cox model.
jackknife <- function(statistic, d, step = 1e-5) {
  slopes <- sapply(unique(d$unit), function(unit) {
    at <- function(change) statistic(replace(d, "w", list(d$w * (1 + change * (d$unit == unit)))))
    (at(step) - at(-step)) / (2 * step)
  })
  sqrt(rowSums(rbind(slopes)^2))
}

cox <- function(case, d) {
  profiles <- d[case$profiles + 1, ]
  fitted <- function(d, robust = FALSE) {
    terms <- paste(c(case$terms, sprintf("strata(%s)", case$stratify)), collapse = " + ")
    formula <- as.formula(paste(response(case, "cause == 1"), "~", terms, if (robust) "+ cluster(unit)"))
    coxph(formula, d, weights = w, ties = case$ties, robust = robust, model = TRUE, eps = 1e-11, iter.max = 60)
  }
  predicted <- function(fit, part) unlist(lapply(seq_len(nrow(profiles)), function(k) {
    curve <- survfit(fit, profiles[k, ], se.fit = part == "std.err")
    c(0, curve[[part]])[findInterval(case$at + 1e-9, curve$time) + 1]
  }))
  fit <- suppressWarnings(fitted(d, case$robust))
  known <- !is.na(coef(fit))
  answer <- list(coefficients = coef(fit)[known], errors = sqrt(diag(vcov(fit)))[known], log_likelihood = fit$loglik[2])
  if (max(abs(coef(fit)[known] * apply(model.matrix(fit)[, known, drop = FALSE], 2, function(x) diff(range(x))))) > 15)
    return(answer)
  if (!case$robust && all(known)) answer$proportionality <- tail(cox.zph(fit)$table[, "chisq"], 1)
  if (length(case$at) == 0) return(answer)
  answer$predictions <- predicted(fit, "cumhaz")
  if (!case$robust) answer$prediction_errors <- predicted(fit, "std.err")
  else if (length(unique(d$unit)) <= 100)
    answer$robust_prediction_errors <- jackknife(function(d) predicted(suppressWarnings(fitted(d)), "cumhaz"), d)
  answer
}

kaplan_meier <- function(case, d) {
  answer <- list()
  add <- function(name, values) answer[[name]] <<- c(answer[[name]], values)
  for (own in split(d, if (length(case$by)) d[[case$by]] else 0)) {
    own$row <- seq_len(nrow(own))
    at <- function(fit, values, first) c(first, values)[findInterval(case$at + 1e-9, fit$time) + 1]
    if (case$competing) {
      incidence <- function(d) {
        formula <- as.formula(paste(response(case, "factor(cause, 0:2)"), "~ 1"))
        fit <- survfit(formula, d, weights = w, id = row, se.fit = FALSE)
        at(fit, fit$pstate[, 2], 0)
      }
      add("incidence", incidence(own))
      if (case$clustered) add("clustered_incidence_errors", jackknife(incidence, own))
      next
    }
    formula <- as.formula(paste(response(case, "cause == 1"), "~ 1"))
    fit <- if (case$robust) {
      survfit(formula, own, weights = w, id = row, cluster = unit, robust = TRUE)
    } else {
      survfit(formula, own)
    }
    add("survival", at(fit, fit$surv, 1))
    add("survival_errors", at(fit, if (fit$logse) fit$std.err * fit$surv else fit$std.err, 0))
    add("cumulative_hazard", at(fit, fit$cumhaz, 0))
    add("cumulative_hazard_errors", at(fit, fit$std.chaz, 0))
    add("median", unname(quantile(fit, 0.5, conf.int = FALSE)))
  }
  if (length(case$by) && !case$robust && !case$late && !case$competing)
    answer$log_rank <- survdiff(as.formula(paste("Surv(time, cause == 1) ~", case$by)), d)$chisq
  answer
}

cases <- fromJSON(file.path(folder, "cases.json"), simplifyDataFrame = FALSE, simplifyMatrix = FALSE)
answers <- lapply(seq_along(cases), function(k) {
  d <- read.csv(file.path(folder, sprintf("%d.csv", k - 1)))
  for (name in names(d)[sapply(d, is.character)]) {
    d[[name]] <- factor(d[[name]], sort(unique(d[[name]]), method = "radix"))
  }
  tryCatch(get(cases[[k]]$estimator)(cases[[k]], d), error = function(e) list(error = conditionMessage(e)))
})
write_json(answers, file.path(folder, "answers.json"), digits = NA, na = "null")
