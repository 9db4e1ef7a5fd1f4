import pytest

from rollwatch.errors import InputError
from rollwatch.settings import load_settings


@pytest.fixture(autouse=True)
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "rollwatch.toml"


def test_a_variable_overrules_the_file_and_an_argument_both(config, monkeypatch, tmp_path):
    config.write_text('home = "file"\n[decision]\nmin_steps = 5\nwarmup_steps = 2\n')
    monkeypatch.setenv("ROLLWATCH_DECISION__MIN_STEPS", "7")
    monkeypatch.setenv("ROLLWATCH_DECISION__METRICS", '{"CPU": {"max": 3}}')
    monkeypatch.setenv("ROLLWATCH_HOME", "variable")
    settings = load_settings()
    assert (settings.decision.min_steps, settings.decision.warmup_steps) == (7, 2)
    assert settings.decision.metrics["CPU"].max == 3
    assert settings.home == tmp_path / "variable"
    assert load_settings(home="argument").home == tmp_path / "argument"


def test_the_variables_that_kubernetes_adds_are_not_settings(monkeypatch):
    plain = load_settings()
    monkeypatch.setenv("ROLLWATCH_PORT", "tcp://127.0.0.1:80")
    monkeypatch.setenv("ROLLWATCH_SERVICE_HOST", "127.0.0.1")
    assert load_settings() == plain


@pytest.mark.parametrize(
    "text, message",
    [
        ("[decision]\nwarmup = 2", "rollwatch.toml: decision.warmup: there is no such setting"),
        ("[decision]\nthreshold = 7", "rollwatch.toml: decision.threshold: .* less than or equal"),
        ("seed = 1\n[decision", "rollwatch.toml: Expected"),
        ("[decision.metrics.cpu]\nmin = 2\nmax = 1", "decision.metrics.cpu: min is above max"),
        ("home = 3", "rollwatch.toml: home"),
    ],
)
def test_a_wrong_file_names_its_place_and_cause(config, text, message):
    config.write_text(text)
    with pytest.raises(InputError, match=message):
        load_settings()


def test_a_wrong_variable_is_named(monkeypatch):
    monkeypatch.setenv("ROLLWATCH_MODEL__DEVICE", "tpu")
    with pytest.raises(InputError, match=r"^ROLLWATCH_MODEL__DEVICE: model\.device"):
        load_settings()


def test_a_variable_that_only_begins_like_json_is_text(monkeypatch):
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__TOKEN", "{k3[x")
    assert load_settings().prometheus.token.get_secret_value() == "{k3[x"


@pytest.mark.parametrize("text", ["cart,shop", "[cart, shop]"])
def test_a_list_in_a_variable_must_be_json(monkeypatch, text):
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__SERVICES", text)
    with pytest.raises(InputError, match=r"^ROLLWATCH_PROMETHEUS__SERVICES: .*Write it as JSON"):
        load_settings()


@pytest.mark.parametrize("name", ["ROLLWATCH_MODLE__NAME", "ROLLWATCH_MODEL__NMAE"])
def test_a_misspelled_variable_is_refused(monkeypatch, name):
    monkeypatch.setenv(name, "rule")
    with pytest.raises(InputError, match=f"^{name}: .*there is no such setting"):
        load_settings()


def test_a_scripts_variable_with_a_sections_name_is_no_setting(monkeypatch):
    plain = load_settings()
    monkeypatch.setenv("ROLLWATCH_SERVICE", "checkout")
    assert load_settings() == plain


def test_a_plug_ins_key_of_digits_stays_text(monkeypatch):
    monkeypatch.setenv("ROLLWATCH_SOURCES__MINE__KEY", "12345")
    monkeypatch.setenv("ROLLWATCH_SOURCES__MINE__HOSTS", '["a"]')
    assert load_settings().sources["mine"].model_extra == {"key": "12345", "hosts": ["a"]}
