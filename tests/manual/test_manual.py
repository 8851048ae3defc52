import pytest
import typer

from jaxbd.cli.main import app
from tests.manual.snippets import LIGHT, PAGES, blocks, commands, run_page


@pytest.mark.parametrize("page", LIGHT)
def test_the_snippets_of_a_light_page_run(page, tmp_path):
    assert run_page(page, tmp_path) > 0


def test_every_snippet_has_a_language_and_every_command_its_flags():
    snippets = [block for page in PAGES for block in blocks(page)]
    assert {language for language, _ in snippets} == {"python", "sh", "text"}
    for words in (words for kind, code in snippets if kind == "sh" for words in commands(code)):
        program, name, *rest = words[words[0] == "srun" :]
        assert program == "jaxbd"
        typer.main.get_command(app).commands[name].make_context(name, rest)
