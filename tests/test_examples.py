"""Every shipped example passes its own scenarios."""

import pytest

from loopwright.config.files import examples


@pytest.mark.parametrize("name", examples())
def test_example_passes_its_scenarios(cli, name):
    result = cli("test", name)
    assert result.returncode == 0, result.stdout + result.stderr
