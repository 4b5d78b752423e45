import pytest


@pytest.fixture(scope="session")
def more_samples(samples):
    """The public files of genotypes, images and 10x folders, which lie beside the others."""
    folder = samples.parent / "more-samples"
    if not folder.is_dir():
        pytest.skip(f"there is no folder {folder}")
    return folder
