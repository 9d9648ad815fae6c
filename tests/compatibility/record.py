"""Keeps what the latest release answers and saves. Run it once, on that release, and never again.

With this folder copied into a checkout of the release:
`python -m tests.compatibility.record tests/compatibility/<commit>`.
"""

import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import bayes_aplm as ba
from tests.compatibility import third_program as program
from tests.compatibility.program import plain
from tests.helpers import moments


def public_objects():
    found = {name: getattr(ba, name) for name in ba.__all__}
    for stem, owner in list(found.items()):
        if inspect.ismodule(owner):
            found |= {f"{stem}.{name}": getattr(owner, name) for name in owner.__all__}
    for stem, owner in list(found.items()):
        if inspect.isclass(owner) and not issubclass(owner, Exception):
            names = [*dir(owner), *getattr(owner, "__dataclass_fields__", ())]
            found |= {f"{stem}.{n}": getattr(owner, n, None) for n in names if n[0] != "_"}
    return found


def surface():
    """Each public name, with the (name, kind, default) of its arguments if users pass them."""
    made_for_users = ba.Fit, ba.Posterior, ba.Comparison, ba.Bootstrap, ba.Loo

    def arguments(thing):
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        if not callable(thing) or is_error or thing in made_for_users:
            return []
        given = inspect.signature(thing).parameters.values()
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given
        ]

    return {name: arguments(thing) for name, thing in public_objects().items()}


def main(folder):
    folder.mkdir()
    analysis = program.analyse()
    posteriors = {name: program.sample(name) for name in program.POSTERIORS}
    posteriors["analyse"] = analysis.posterior
    with tempfile.TemporaryDirectory() as scratch:
        rest = program.the_rest(analysis, Path(scratch))
    answers = {
        "surface": surface(),
        "fits": program.fits(),
        "posteriors": {name: moments(program.draws(found)) for name, found in posteriors.items()},
        "the rest": rest,
    }
    pairs = list(program.saved_results())
    for rows, suffix in ((True, "rows"), (False, "bare")):
        for name, *results in pairs:
            paths = [folder / f"{name}-{suffix}-{kind}.nc" for kind in ("fit", "posterior")]
            for result, path in zip(results, paths, strict=True):
                result.save(path, rows=rows)
            answers[f"{name}-{suffix}"] = program.reopened(name, *paths, rows)
    lines = [f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in answers.items()]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ba.APLMWarning)
    main(Path(sys.argv[1]))
