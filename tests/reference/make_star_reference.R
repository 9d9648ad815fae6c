# Writes star.json: the effect of small classes in kindergarten, by lme4. Run from this folder.
suppressMessages({ library(lme4); library(jsonlite) })
data(star, package = "mlmRev")
pupils <- subset(star, gr == "K")
pupils$cltype <- relevel(pupils$cltype, "reg")
fit <- lmer(math ~ cltype + sx + eth + ses + exp + hdeg + clad + (1 | sch / tch), pupils)
found <- coef(summary(fit))["cltypesmall", ]
write_json(list(estimate = found[[1]], se = found[[2]]), "star.json", auto_unbox = TRUE, digits = 8)
