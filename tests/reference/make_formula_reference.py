"""Writes formulas.csv and formulas.json: seeded formulas, and R's column space for each.

Run `python -m tests.reference.make_formula_reference`. It needs R with jsonlite.

A column space is kept as its rank and the squared lengths of two fixed vectors projected on it.
"""

import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
NUMBERS, FACTORS, FLAGS = ["a", "b", "x"], ["f", "g"], ["u"]
R = """
data <- read.csv(commandArgs(TRUE), stringsAsFactors = TRUE)
probes <- as.matrix(data[c("probe1", "probe2")])
data <- data[c("y", "a", "b", "x", "f", "g", "u")]
space <- function(m) {
  q <- qr(m, tol = 1e-9)
  c(q$rank, if (q$rank) colSums(qr.fitted(q, probes)^2) else c(0, 0))
}
answer <- function(text) {
  frame <- model.frame(as.formula(text), data)
  described <- attr(frame, "terms")
  plain <- space(model.matrix(described, frame))
  # The same terms with booleans as numbers, and every level of every factor.
  frame[] <- lapply(frame, function(v) if (is.logical(v)) as.numeric(v) else v)
  levels <- lapply(Filter(is.factor, frame), contrasts, contrasts = FALSE)
  full <- model.matrix(described, frame, contrasts.arg = if (length(levels)) levels)
  list(plain = plain, full = space(full))
}
cat(jsonlite::toJSON(lapply(readLines("stdin"), answer), digits = 10))
"""


def table(rng, n=240):
    numbers = {name: rng.uniform(0.2, 3, n).round(3) for name in ["y", *NUMBERS]}
    factors = {"f": rng.choice(["p", "q", "r"], n), "g": rng.choice(["m", "n"], n)}
    probes = {f"probe{k}": rng.standard_normal(n).round(3) for k in (1, 2)}
    return pd.DataFrame(numbers | factors | {"u": rng.choice(["TRUE", "FALSE"], n)} | probes)


class Grammar:
    def __init__(self, rng):
        self.rng = rng

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def arithmetic(self, depth):
        if depth == 0:
            return self.pick(*NUMBERS)
        left, right = self.arithmetic(depth - 1), self.pick(*NUMBERS, "2")
        return self.pick(
            *(f"{left} {sign} {right}" for sign in "+-*/"),
            *(f"({left}) * {right}", f"{left}^2", f"-{left}^2", f"{right}^-1 * {left}"),
            *(f"abs({left})^0.5", f"pmax({left}, 1.5)", f"ifelse(u, {left}, 0)"),
        )

    def logic(self, depth):
        if depth == 0:
            number, sign = self.pick(*NUMBERS), self.pick("<", ">", "<=", ">=")
            return self.pick(
                *(f"{number} {sign} 1.5", f"a + 0.2 {sign} b", f"{number} * 2 {sign} x + 1"),
                *("f == 'q'", "'m' != g", "u", "u == FALSE"),
            )
        left, right = self.logic(depth - 1), self.logic(0)
        return self.pick(
            *(f"{left} & {right}", f"{left} | {right}", f"!{left}", f"!({left})"),
            *(f"({left}) & {right}", f"{right} | !{left}"),
        )

    def variable(self):
        depth = self.pick(1, 2, 3)
        return self.pick(
            *NUMBERS, *FACTORS, *NUMBERS, *FACTORS, *FLAGS,
            *(f"I({self.arithmetic(depth)})", f"I({self.logic(depth)})"),
            self.pick("log(a)", "sqrt(b)", "poly(x, 2)", "scale(a)", "factor(b > 1)"),
            f"I(({self.logic(0)}) * a + ({self.logic(1)}))",
        )  # fmt: skip

    def terms(self, depth):
        if depth == 0:
            return self.variable()
        left, right = self.terms(depth - 1), self.terms(self.rng.integers(min(depth, 2)))
        return self.pick(
            *(f"{left} {sign} {right}" for sign in "++*:/-"),
            *(f"({left}) {sign} ({right})" for sign in "*:/"),
            f"({left} + {self.variable()})^2",
        )

    def formula(self, kind):
        one, two, three = self.rng.permutation(NUMBERS + FACTORS)[:3]
        right = {
            "terms": self.terms(self.pick(1, 2, 2)),
            "logic": f"I({self.logic(3)})",
            "arithmetic": f"I({self.arithmetic(3)})",
            "dot": self.pick(
                *(".", f". - {one}", f".^2 - {one}:{two}", f".^2 - {one}", f". - {one}:{two}"),
                *(f"(. - {one})^2", f". * {one}", f". + {one} * {two}", f". + {one}:{two}"),
                *(". - log(a)", ". + I(a^2)", f".^2 - {one} * {two}", f". - ({one} + {three})"),
            ),
            "in": f"{one} %in% {two} + {three}",
        }[kind]
        return self.pick(*[f"y ~ {right}"] * 4, f"y ~ 0 + {right}", f"y ~ {right} - 1")


def nested_as_ours(formula):
    """`a %in% g` is R's `g/a`."""
    words = formula.split()
    if "%in%" in words:
        at = words.index("%in%")
        words[at - 1 : at + 2] = words[at + 1], "/", words[at - 1]
    return " ".join(words)


def main():
    rng = np.random.default_rng(0)
    table(rng).to_csv(FOLDER / "formulas.csv", index=False)
    counts = {"terms": 280, "logic": 50, "arithmetic": 40, "dot": 70, "in": 10}
    grammar = Grammar(rng)
    formulas = sorted({grammar.formula(kind) for kind, n in counts.items() for _ in range(n)})

    def ask(texts):
        script = FOLDER / "formulas.tmp.R"
        script.write_text(R)
        try:
            lines = "".join(f"{text}\n" for text in texts)
            command = ["Rscript", script, FOLDER / "formulas.csv"]
            return json.loads(subprocess.check_output(command, input=lines, text=True))
        finally:
            script.unlink()

    answers = zip(formulas, ask(formulas), ask(map(nested_as_ours, formulas)), strict=True)
    lines = [
        f"{json.dumps(text)}: {json.dumps({'r': r['plain'], 'documented': ours['full']})}"
        for text, r, ours in answers
    ]
    (FOLDER / "formulas.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
