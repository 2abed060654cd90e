"""What a regression says of the columns that it left out, of its base categories, and of its strata."""

import numpy as np
import pandas as pd

from jaxdur.data.design.columns import Design, listing
from jaxdur.data.design.regressors import LeftOut
from jaxdur.engine.problem import distinct_rows
from jaxdur.errors import plural
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study

# With strata of this many units, drawing single units inflates an error by a few per cent.
_SMALL_STRATUM = 10


def note_left_out(study: Study[Settings], left_out: list[LeftOut], argument: str) -> None:
    """For a model of which only the fitted values are used."""
    if left_out:
        listed = listing([repr(each.origin.name) for each in left_out])
        study.note(study.about(f"Left out of {argument}, because they add nothing to its other columns: {listed}."))


def report_left_out(study: Study[Settings], left_out: list[LeftOut], argument: str) -> dict[str, pd.DataFrame]:
    """For a model whose coefficients are reported. Leaving out a collinear column changes what its partners mean."""
    if idle := [repr(each.origin.name) for each in left_out if not each.partners]:
        study.note(
            study.about(
                f"Left out of {argument}: {listing(idle)}. Such a column has no rows, or the baseline or the strata "
                "already allow for it."
            )
        )
    if collinear := [each for each in left_out if each.partners]:
        first = collinear[0]
        study.warn(
            f"Left out of {argument}, because other columns already span them: "
            f"{listing([repr(each.origin.name) for each in collinear])}. The fit is the same, but the coefficients of "
            f"those other columns are no longer contrasts with the base alone. For example, {first.origin.name!r} now "
            f"serves as a base for {listing([repr(name) for name in first.partners])}."
        )
    rows = [(argument, each.origin.name, ", ".join(each.partners)) for each in left_out]
    return {"aliased": pd.DataFrame(rows, columns=["formula", "term", "collinear_with"])} if rows else {}


def warn_of_other_bases(study: Study[Settings], design: Design) -> None:
    for label, category in design.categories.items():
        if len(category.levels) > 1 and (base := category.levels[0]) != category.usual_base:
            study.warn(
                f"No row has {category.usual_base!r}, the base of {label}. So its coefficients are contrasts with "
                f"{base!r} here, and are not comparable with those of other groups. Choose a base that all groups "
                f"have, as in C({category.expression}, base={category.literals[0]})."
            )


def warn_of_split_strata(study: Study[Settings], strata: np.ndarray | None) -> None:
    """Spells are compared within strata. A bootstrap that breaks up small strata varies those comparisons too much."""
    if study.analytic or strata is None:
        return
    people = study.people
    unit = np.arange(len(strata)) if people.cluster is None else people.cluster
    rows = distinct_rows([strata, unit], len(strata))[1]
    is_person = people.cluster is None or people.copies is not None
    sizes = np.bincount(strata[rows], people.count[rows] if is_person else None)[strata]
    exits = people.mass * study.spells.exited
    if (split := exits @ ((sizes > 1) & (sizes < _SMALL_STRATUM))) > exits.sum() / 5:
        columns = getattr(study.args, "stratify", [])
        cure = f"cluster={columns[0]!r}" if len(columns) == 1 else "cluster set to a column that numbers the strata"
        units = plural(_SMALL_STRATUM, "unit")
        study.warn(
            f"{split / exits.sum():.0%} of the exits are in strata of fewer than {units}, such as matched pairs, and "
            "the bootstrap draws those units one by one. That makes its errors too large. Draw whole strata, with "
            f"{cure}."
        )
