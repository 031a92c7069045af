import pytest

from tests.onboard.formats.samples import as_bytes


@pytest.fixture
def save(tmp_path):
    def write(content, name="s.csv"):
        (tmp_path / name).write_bytes(as_bytes(content))
        return tmp_path / name

    return write
