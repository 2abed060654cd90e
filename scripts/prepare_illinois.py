"""Turn the public-use file of the Illinois bonus experiments into the illinois.csv that the docs use."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdur.data.loading import read_table
from jaxdur.data.source import Request
from jaxdur.files import replacing

COLUMNS = ["CONTROL", "JSIE", "LAGREE", "WKPAID", "AGE", "AVPREARN", "WKBENEFT", "DEPALLOW", "MALE", "BLACK", "CLAIMDT"]
LAST_WEEK = 26


def prepare(path: Path) -> pd.DataFrame:
    table, _ = read_table(path, Request(COLUMNS))
    raw = pd.DataFrame({name: table.values(name) for name in table.columns})
    print(f"{len(raw):,} claimants; {(raw.AVPREARN <= 0).sum()} without base-period earnings are left out.")
    raw = raw[raw.AVPREARN > 0]
    columns = {
        "arm": np.select([raw.CONTROL == 1, raw.JSIE == 1], ["control", "claimant"], "employer"),
        "assigned": 1 - raw.CONTROL,
        "agreed": 1 * (raw.LAGREE == 1),
        "weeks_paid": raw.WKPAID,
        "weeks": np.minimum(raw.WKPAID + 0.5, LAST_WEEK),
        "found_job": 1 * (raw.WKPAID < LAST_WEEK),
        "age": raw.AGE,
        "earnings": raw.AVPREARN,
        "benefit": raw.WKBENEFT + raw.DEPALLOW,
        "male": raw.MALE,
        "black": raw.BLACK,
        "claim_date": pd.to_datetime(raw.CLAIMDT, unit="D", origin="1960-01-01"),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="the public-use file, in SAS transport format")
    claimants = prepare(parser.parse_args().file)
    with replacing("illinois.csv") as stream:
        claimants.to_csv(stream, index=False, float_format="%.10g")
