"""The README and the docs quote the figures that the benchmarks left, and no other times."""

import re

import pytest

from benchmarks import quotes, quoting
from tests.test_docs import PAGES, ROOT


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_page_has_the_measured_figures(path):
    page = path.read_text("utf-8")
    passages = list(quotes.PAGES.get(path.relative_to(ROOT).as_posix(), list)())
    assert quoting.updated(page, passages) == page, "run python -m benchmarks.report"
    rest = re.sub(r"```.*?```", "", quoting.unquoted(page, passages), flags=re.DOTALL)
    assert re.findall(r".*\d (?:m?s|GB|times (?:faster|slower|less))\b.*", rest) == []


def test_a_quote_finds_its_passage_by_its_words():
    quote = f"takes {quoting.seconds(0.0123)}, or {quoting.number(1234)} times less"
    assert quoting.updated("It takes 5 s, or\n3 times less.", [quote]) == (
        "It takes 12 ms, or\n1,200 times less."
    )
    with pytest.raises(ValueError, match="0 places"):
        quoting.updated("It needs 5 s, or 3 times less.", [quote])
