from pathlib import Path

import pytest

from pipeline.config import Config, load_config
from pipeline.errors import InputError
from tests.helpers import write


def test_overrides_win_over_the_file(tmp_path):
    file = write(tmp_path / "c.yaml", "fit: {seed: 1, tolerance: 0.1}", "sessions:")
    config = load_config(file, ["fit.seed=2", "input.columns.item_id=007", "spark.settings.spark.ui.port=1"])
    assert (config.fit.seed, config.fit.tolerance, config.input.columns.item_id) == (2, 0.1, "007")
    assert config.spark.settings == {"spark.ui.port": "1"}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fit.tolerence=1", "Did you mean 'fit.tolerance'"),
        ("idle_minutes=5", "Did you mean 'sessions.idle_minutes'"),
        ("sesions.idle_minutes=5", "Did you mean 'sessions.idle_minutes'"),
        ("fit.seed.x=5", "unknown key"),
        ("fit.engine=gpu", "fit.engine: Input should be 'spark' or 'local'"),
        ("clean.max_reject_share=2", "less than or equal to 1"),
        ("input.time_zone=Mars", "not a time zone"),
        ("fit.seed", "key=value"),
    ],
)
def test_a_bad_setting_is_named(override, message):
    with pytest.raises(InputError, match=message):
        load_config(None, [override])


def test_a_bad_file_is_named_without_quoting_it(tmp_path):
    with pytest.raises(InputError, match=r"c.yaml, line \d") as error:
        load_config(write(tmp_path / "c.yaml", "spark:", "  key: 'hunter2"))
    assert "hunter2" not in str(error.value)


def test_sparks_settings_are_not_recorded():
    assert "hunter2" not in load_config(None, ["spark.settings.fs.s3a.secret.key=hunter2"]).as_json()


def test_the_example_is_valid():
    assert load_config(Path(__file__).parents[1] / "conf" / "example.yaml") != Config()
