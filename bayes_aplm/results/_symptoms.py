"""Signs that a selection made column by column depends on how the data were coded."""

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note
from bayes_aplm.core._types import Bools
from bayes_aplm.design._design import Design
from bayes_aplm.errors import DataWarning


def coding_notes(design: Design, chosen: Bools) -> list[Note]:
    """Warnings for a term selected in part, and for one selected without its margins."""
    flags = {term.label: chosen[term.columns].tolist() for term in design.terms}
    texts = []
    if partial := [label for label, own in flags.items() if any(own) and not all(own)]:
        texts.append(
            f"Only some columns of {listing(partial)} are selected, so the selection depends on "
            'the reference level or the basis. Pass select="terms" to select each term whole.'
        )
    above = {term.label: term.margins for term in design.terms if any(flags[term.label])}
    lacking = {label: [m for m in below if not any(flags[m])] for label, below in above.items()}
    if bare := [label for label, margins in lacking.items() if margins]:
        margins = dict.fromkeys(margin for label in bare for margin in lacking[label])
        texts.append(
            f"The selection has {listing(bare)} without {listing(margins)}, so it depends on the "
            'origins and reference levels of the columns. Pass select="terms", under which a term '
            "brings its margins with it."
        )
    return [Note(text, DataWarning) for text in texts]
