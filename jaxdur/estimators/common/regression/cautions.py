"""What a regression says of the columns that it left out, of its base categories, and of its strata."""

from collections import Counter
from collections.abc import Container, Sequence

import numpy as np
import pandas as pd

from jaxdur.data.design.columns import Design, listing
from jaxdur.data.design.formulas import Covariates
from jaxdur.data.design.regressors import LeftOut
from jaxdur.engine.problem import distinct_rows
from jaxdur.estimators.common.analysis import Block
from jaxdur.estimators.common.settings import Settings
from jaxdur.estimators.common.study import Study
from jaxdur.estimators.common.timing.treatments import Treatment

# With strata of this many units, drawing single units inflates an error by a few per cent.
_SMALL_STRATUM = 10
# As a share of a coefficient, and in its standard errors.
HARMLESS_LOSS = 0.01
HARMLESS_BIAS = 0.4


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
            f"those other columns are no longer contrasts with the base alone. For example, the effect of "
            f"{first.origin.name!r} is now a part of {listing([repr(name) for name in first.partners])}."
        )
    rows = [(argument, each.origin.name, ", ".join(each.partners)) for each in left_out]
    return {"aliased": pd.DataFrame(rows, columns=["formula", "term", "collinear_with"])} if rows else {}


def warn_of_other_bases(study: Study[Settings], design: Design) -> None:
    for label, category in design.categories.items():
        has_base = any(f"{label}[T." in name for name in design.names)
        if has_base and study.whole is not None and (base := category.levels[0]) != category.usual[0]:
            cure = "No category is in all groups: merge some, to get a base that is."
            if shared := study.whole.in_all_groups(label):
                cure = f"Choose a base that all groups have, as in C({category.expression}, base={shared[0]})."
            study.warn(
                f"No row has {category.usual[0]!r}, the base of {label}. So its coefficients are contrasts with "
                f"{base!r} here, and are not comparable with those of other groups. {cure}"
            )


def warn_of_many_fixed_effects(
    study: Study[Settings], design: Design, slopes: Sequence[Block], timed: Container[str] = ()
) -> None:
    """Fixed effects that each rest on few exits bias the other `slopes` (Neyman and Scott 1948).

    In simulations they inflate them by about half the number of fixed effects per effective exit. They also make the
    hazard seem to rise. Under a rigid baseline, that moves the effects of `timed` treatments by the whole number.
    """
    generated = {each.name: each.term for each in design.origins if each.generated}
    exits = (study.people.mass @ study.spells.exited) ** 2 / (study.people.squared_mass @ study.spells.exited)
    if (share := float(len(generated) / exits / 2)) <= HARMLESS_LOSS:
        return
    problems = []
    for each in slopes:
        if each.term not in generated and each.std_error is not None:
            if each.term in timed and 2 * share > HARMLESS_BIAS * each.std_error[0]:
                problems.append(f"moves {each.term!r} by up to {2 * share:.2f}, even if it is truly zero")
            if share * abs(float(each.estimate[0])) > HARMLESS_BIAS * each.std_error[0]:
                problems.append(f"pushes the other coefficients away from zero, by roughly {share:.0%}")
    if problems:
        largest = Counter(generated.values()).most_common(1)[0][0]
        study.warn(
            f"There are only {exits / len(generated):.0f} exits{', in effect,' * study.weighted} for each of the "
            f"{len(generated):,} coefficients of categories, most of which belong to {largest}. That "
            f"{', and '.join(dict.fromkeys(problems))}. Intervals may therefore miss the truth. Use cox with those "
            "categories in stratify, which has no such bias, or merge small categories."
        )


def warn_of_treatments_in_formula(study: Study[Settings], formula: str | None, treatments: Sequence[Treatment]) -> None:
    """A formula reads a treatment's column as it stands, and knows nothing of when the treatment acts."""
    used = {column for column, _ in Covariates(formula or "1", "covariates").uses}
    for each in treatments:
        if each.column in used and each.changes:
            study.warn(
                f"covariates uses {each.column!r}, and that term acts throughout the spell although the treatment does "
                "not. That biases the effect. For an effect in a subgroup, make a treatment column for that subgroup "
                "alone, and list it among the treatments."
            )


def units_in_strata(study: Study[Settings], strata: np.ndarray) -> np.ndarray:
    """For each row, how many independent units its stratum has."""
    people = study.people
    unit = np.arange(len(strata)) if people.cluster is None else people.cluster
    rows = distinct_rows([strata, unit], len(strata))[1]
    return np.bincount(strata[rows], people.count[rows] if people.shared_cluster is None else None)[strata]


def keep_strata_whole(study: Study[Settings]) -> str:
    columns = getattr(study.args, "stratify", [])
    cure = f"cluster={columns[0]!r}" if len(columns) == 1 else "cluster set to a column that numbers the strata"
    return f"Keep each stratum whole, with {cure}."


def warn_of_split_strata(study: Study[Settings], strata: np.ndarray | None) -> None:
    """Spells are compared within strata. Bootstrap and robust errors go wrong if they break up small ones."""
    if strata is None or (study.analytic and not study.robust):
        return
    sizes, exits = units_in_strata(study, strata), study.people.mass * study.spells.exited
    if (split := exits @ ((sizes > 1) & (sizes < _SMALL_STRATUM))) > exits.sum() / 5:
        problem = "robust errors take those units singly" if study.analytic else "the bootstrap draws them one by one"
        study.warn(
            f"{split / exits.sum():.0%} of the exits are in strata of fewer than {_SMALL_STRATUM} units, such as "
            f"matched pairs, and {problem}. That makes the errors wrong. {keep_strata_whole(study)}"
        )
