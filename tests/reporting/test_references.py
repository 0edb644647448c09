"""`python tests/reporting/test_references.py` rewrites docs/references.md."""

import re
from pathlib import Path

from kweave.config import catalog
from kweave.reporting.references import bibliography, references

PAGE = Path(__file__).parents[2] / "docs/references.md"
HEAD = "# References\n\nA run's report lists those of its own methods.\n\n"


def page():
    return HEAD + "".join(f"- {entry}\n" for entry in sorted(bibliography().values()))


def test_the_page_is_current_and_has_every_work_that_an_option_cites():
    assert PAGE.read_text("utf-8") == page()
    text = " ".join(
        o.summary for group in catalog.groups() for o in catalog.options(group).values()
    )
    for surname, year in re.findall(r"([A-Z][a-z]+)(?: et al\.)? (\d{4})\b", text):
        assert any(surname in name and year in name for name in bibliography()), (surname, year)


def test_a_run_cites_its_own_methods():
    config = {"solver": {"name": "pogm"}, "regularizer": {"tv": {}}, "coils": {"compress": None}}
    assert [entry.split(".")[0] for entry in references(config)] == [
        "Kim and Fessler 2018",
        "Rudin et al",
    ]
    assert references({"coils": {"compress": 2}})[0].startswith("Buehrer")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
