"""Every kind of note that offers a remedy has a test that follows it."""

import ast

from bayes_aplm.core import _notes
from tests.helpers import ROOT

CONSTANTS = vars(_notes)


def calls(folder, name):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == name:
                yield node


def kind_of(node):
    return CONSTANTS[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)


def test_every_remedy_is_followed():
    offered = {
        kind_of(call.args[0])
        for call in calls("bayes_aplm", "Note")
        if call.args[2:] or any(word.arg == "remedy" for word in call.keywords)
    }
    followed = {kind_of(kind) for call in calls("tests", "follows") for kind in call.args}
    assert len(offered) > 30
    assert offered == followed


def test_there_are_few_kinds_of_note():
    assert len({kind_of(call.args[0]) for call in calls("bayes_aplm", "Note")}) <= 75
