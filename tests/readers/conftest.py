import pytest

from gpurdm import Diffusivity


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "k.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Diffusivity.from_file(path, **options)

    return read
