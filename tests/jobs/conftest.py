import pytest

from tests.jobs.test_jobs import HEAD


@pytest.fixture
def job(spells, tmp_path):
    spells.to_csv(tmp_path / "spells.csv", index=False)

    def write(body, head=HEAD):
        (tmp_path / "job.toml").write_text(head + body, encoding="utf-8")
        return ["run", tmp_path / "job.toml", "--out", tmp_path / "out"]

    return write
