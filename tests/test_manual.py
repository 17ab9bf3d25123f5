import re

import pytest

import manual


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_output_shown_is_what_the_code_prints(page, tmp_path):
    text = page.read_text("utf-8")
    assert manual.rendered(page, tmp_path) == text, "run python tests/manual.py"
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_api_page_matches_the_docstrings():
    assert manual.api() == (manual.ROOT / "docs" / "api.md").read_text("utf-8")
