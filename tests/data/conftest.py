import logging

import pytest

from jaxfts import read_counts


@pytest.fixture
def read(tmp_path, caplog):
    """Write lines, text or bytes to a file and read it."""
    caplog.set_level(logging.INFO, "jaxfts")

    def read(content, **options):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path = tmp_path / "cases.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_counts(path, **options)

    return read
