"""What a register shows of its population: a user's file."""

import numpy as np
import pandas as pd

from tests.validation.register import FIRST_DAY, LAST_DAY, NOISE, duration, treatment_end

DURATIONS = ["time", "entry", "treated_at", "treated_until", "censor_at", "exposed_at", "enrolled_at"]


def last_day():
    return str((FIRST_DAY + pd.Timedelta(days=LAST_DAY)).date())


def spells(register, people, start_comes_first):
    """A row for each person who is seen, with durations in days. Its index is that of `people`.

    With `start_comes_first`, a start is written as the end of the step that it opens.
    """
    r, days = register, duration(register, people, people.start)
    stopped = np.minimum(people.seen_until, people.other_exit)
    exited, begun = days <= stopped, people.start < np.minimum(days, stopped)
    recorded = np.ceil(days / r.exit_step) * r.exit_step if r.exit_step else r.up(days)
    until, seen_for = treatment_end(r, people, people.start), np.minimum(days, stopped)
    data = people[["x", "group", "town", "region", "bonus", "boom", "first_change", "second_change"]].assign(
        time=np.where(exited, recorded, stopped),
        event=np.select([exited, people.other_exit <= people.seen_until], [1, 2], 0),
        entry=people.opened if r.dates else people.opened.clip(lower=0),
        censor_at=people.limit,
        weight=1,
        belongs=1,
    )
    data[["first_change", "second_change"]] = data[["first_change", "second_change"]].where(
        lambda d: d.lt(seen_for, axis=0), np.inf
    )
    if r.design == "reform":
        data = data.assign(exposed_at=people.exposure, treated=people.accepts, enrolled_at=people.enrolment)
    elif r.treatment_as == "share":
        data["treated"] = (np.minimum(seen_for, until) - people.start).clip(lower=0) / seen_for
    elif r.treatment_as == "flag":
        data["treated"] = 1 * begun
    else:
        data["treated_at"] = (people.start + r.step * start_comes_first).where(begun)
    if r.ends == "course":
        data["treated_until"] = pd.Series(until).where(begun)
        if (
            r.treatment_as == "rows" or not r.planned_ends
        ):  # A new row too begins only where the spell was seen to reach it.
            data["treated_until"] = data.treated_until.where(until < seen_for)
    for column, used in (
        ("office", r.clusters),
        ("age", r.ages),
        ("inflow", r.dates),
        ("assigned", r.design == "trial"),
    ):
        if used:
            data[column] = people[column]
    data = data.join(people.filter(NOISE))
    if r.sampled:
        data["weight"] = 1 + (data.time < 100) + (~begun & (people.x > 0))
    return data[(people.opened < seen_for) & (people.sampling * data.weight < 1)]


def recorded(register, people, start_comes_first=False):
    """The file, with its durations in the register's unit or as dates."""
    r, rng = register, np.random.default_rng(0)
    data = spells(r, people, start_comes_first)
    if r.strays:
        others = data.sample(frac=0.1, random_state=0)
        data = pd.concat([data, others.assign(belongs=0, event=0)])
    data = data.value_counts(dropna=False, sort=False).reset_index() if r.counted else data.assign(count=1)
    data = data.reset_index(drop=True).assign(id=lambda d: d.index)
    if r.holes:
        unknown = data.sample(frac=0.03, random_state=1)
        data = pd.concat(
            [data, unknown.assign(id=unknown.id + len(data), event=0, belongs=1, lost=True)], ignore_index=True
        )
    if r.changing or r.treatment_as == "rows":
        data = _in_rows(r, data)
    data = _as_dates(r, data) if r.dates else data.assign(**{k: data[k] / r.unit_days for k in DURATIONS if k in data})
    if r.holes:
        column = "inflow" if r.dates else "time"
        data[column] = data[column].mask(data.lost.notna())
    if r.reasons or r.competing:
        reason = data.event.map({0: "unknown", 1: "job", 2: "inactive"})
        data["event"] = reason.mask(data.time.isna() & r.dates & data.get("lost", data.x * np.nan).isna())
    data["town"] = np.array(["a", "b", "c"])[data.town]
    return data.iloc[rng.permutation(len(data))].reset_index(drop=True)


def _in_rows(r, data):
    """Start–stop rows, cut wherever a covariate changes, and with `treatment_as="rows"` the treatment too."""
    cuts = [data.first_change, data.second_change]
    if r.treatment_as == "rows":
        cuts += [data[name].fillna(np.inf) for name in ("treated_at", "treated_until") if name in data]
    first, last = data.entry.clip(lower=0).to_numpy()[:, None], data.time.to_numpy()[:, None]
    edges = np.sort(np.column_stack([first, *cuts, last]).clip(first, last), axis=1)
    person, number = np.nonzero(np.diff(edges, axis=1) > 0)
    rows = data.iloc[person].reset_index(drop=True)
    entry, time = edges[person, number], edges[person, number + 1]
    flipped = (entry >= rows.first_change) & (entry < rows.second_change)
    rows = rows.assign(entry=entry, time=time, event=rows.event * (time == rows.time), boom=1 * (flipped != rows.boom))
    if r.treatment_as == "rows":
        rows["treated"] = 1 * ((entry >= rows.treated_at) & ~(entry >= rows.get("treated_until", np.inf)))
    return rows


def _as_dates(r, data):
    """A spell that is still open has no end date."""
    still_open = r.open_spells & (data.event == 0) & (data.time == data.censor_at)
    data = data.assign(time=data.time.mask(still_open))
    days = {name: data.inflow + data[name].where(data[name] < np.inf) for name in DURATIONS if name in data}
    return data.assign(
        **{name: FIRST_DAY + pd.to_timedelta(own, "D") for name, own in (days | {"inflow": data.inflow}).items()}
    )
