import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from kweave.config.overrides import quote_overrides

MINE = "# Müller\ndefaults: [config, override data: image, _self_]\ndata:\n  path: {}\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_yaml_saved_on_windows(cli, tmp_path, encoding):
    (tmp_path / "experiment").mkdir()
    files = {
        "mine": MINE.format(r"C:\new\Müller.npy"),
        "experiment/e": "# @package _global_\nseed: 7\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.yaml").write_text(text, encoding, newline="\r\n")
    code, out, _ = cli("-cd", tmp_path, "-cn", "mine", "experiment=e", "--cfg", "job")
    config = yaml.safe_load(out)
    assert (code, config["data"]["path"], config["seed"]) == (0, r"C:\new\Müller.npy", 7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MINE.format("a.npy").encode("cp1252"), "line 1 of"),
        (b"s\0e\0e\0d\0", "UTF-8"),
        (MINE.format(r'"scans\new.npy"').encode(), "single quotes"),
        (MINE.format(r'"C:\Users\me.npy"').encode(), "single quotes"),
        (b"data:\n\tpath: a\n", "indent with spaces"),
        (b"defaults: [config, _self_]\ndata:\n", "nothing under it"),
        (b"7", "key: value"),
        (b"seed: 1\n", "defaults: [config, _self_]"),
    ],
)
def test_yaml_that_would_be_misread_is_refused(cli, tmp_path, content, message):
    (tmp_path / "mine.yaml").write_bytes(content)
    code, _, err = cli("-cn", "mine.yaml")
    assert (code, message in err) == (2, True), err


@given(st.text(" é,[]()'\"\\${}=:#ab", max_size=12))
def test_any_path_arrives_as_typed(name):
    path = f"scan{name}.npy".replace("${", "$ {")
    (parsed,) = OverridesParser.create().parse_overrides(quote_overrides([f"data.path={path}"]))
    assert parsed.value() == path
