"""The commands on the pages about prompts, likelihood and local models run as written."""

import pytest

from tests.support.docs import page_commands, page_files, write_page_files


@pytest.mark.parametrize("page", ["prompts.md", "likelihood.md", "local-models.md"])
def test_every_command_runs(hbench, page):
    if page_files(page):
        write_page_files(page)
    assert page_commands(page)
    for command in page_commands(page):
        result = hbench(*command)
        if "dry_run=true" in command:
            assert "capital of Peru" in result.stdout and "3 requests" in result.stdout
        else:
            assert result.headline["value"] is not None
