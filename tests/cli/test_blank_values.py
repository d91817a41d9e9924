"""What a config means by a blank value, and by a key that its format did not have."""

from sdf_at.experiment.config_files import parse_config, read_configs


def test_blank_values_warn_and_null_does_not(tmp_path, capsys):
    text = "data:\n  root:\nmodel:\n  adversary:\n    init_args: {cap: , budget: null, new: }\n"
    (tmp_path / "a.yaml").write_text(text)
    assert read_configs(str(tmp_path / "a.yaml"))[0][1]["data"] == {"root": None}
    root, cap, other = capsys.readouterr().err.splitlines()
    assert "a.yaml, line 2: data.root is blank" in root
    assert "line 5: model.adversary.init_args.cap is blank" in cap
    assert "init_args.new is blank" in other


def test_runs_of_the_first_format_keep_holding_out_training_images():
    assert parse_config("format: 1\ndata: {flip: true}", "")["data"]["own_validation"] is False
    assert parse_config("data: {flip: true}", "") == {"data": {"flip": True}}
