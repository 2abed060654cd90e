"""What a result records about how it was made."""

from typing import Any, NotRequired, TypedDict


class Metadata(TypedDict):
    estimator: str
    title: str
    arguments: dict[str, Any]
    seed: int | None
    versions: dict[str, str]
    device: str
    data_hash: str
    labels_hash: NotRequired[str]
    revision: NotRequired[int]
    fingerprint: NotRequired[str]
    data: NotRequired[str | None]
    grid: NotRequired[dict[str, object]]
    seconds: NotRequired[float]
