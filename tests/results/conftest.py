import pytest

import jaxdur as jd
from jaxdur.api.registry import ESTIMATORS
from jaxdur.jobs.throughput import WORKLOADS


@pytest.fixture(scope="module", params=ESTIMATORS)
def each_fit(request):
    design, arguments = WORKLOADS[request.param]
    return getattr(jd, request.param)(design.sample(4000, 0), **arguments | {"bootstrap": 0})
