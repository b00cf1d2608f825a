from tests.storage.conftest import bucket, disk, moto, place  # noqa: F401
