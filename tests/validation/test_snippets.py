"""The pages of the manual that take too long for `make test`."""

from functools import partial

import pytest

from tests.manual.files import link_published
from tests.manual.snippets import LIGHT, PAGES, blocks, run_page

HEAVY = [
    page
    for page in PAGES
    if page not in (*LIGHT, "published") and any(kind != "text" for kind, _ in blocks(page))
]


@pytest.mark.parametrize("page", HEAVY)
def test_the_snippets_run(page, tmp_path):
    assert run_page(page, tmp_path) > 0


def test_the_snippets_on_published_data_run(shared, tmp_path):
    assert run_page("published", tmp_path, partial(link_published, data=shared / "data")) > 0
