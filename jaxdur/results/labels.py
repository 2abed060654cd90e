"""Putting a group's labels on a table."""

from collections.abc import Mapping

import pandas as pd


def labelled(labels: Mapping[str, object], table: pd.DataFrame) -> pd.DataFrame:
    """`labels` become the first columns. A column of the table with the same name gets a trailing underscore."""
    renamed = table.rename(columns={name: f"{name}_" for name in labels})
    return pd.concat([pd.DataFrame(dict(labels), table.index), renamed], axis=1) if labels else table
