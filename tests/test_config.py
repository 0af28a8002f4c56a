import random

import pytest
from hydra import initialize
from hydra.core.global_hydra import GlobalHydra

from helpers import ROOT, model, problem_for
from impulse_rl import solve
from impulse_rl.config.compose import settings_from
from impulse_rl.config.schema import known_keys
from impulse_rl.errors import InputError

MODEL = "# Café, 5 €\ndrift: 1e-3\nsigma: 0.2\nr: 0.1\nf: cost * abs(x)\nl: 2 + abs(xi)\nparams:\n  cost: 3\n"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model.sigm=1", "model.sigm is not a setting. Did you mean model.sigma"),
        ("+td.batchh=1", "td.batchh is not a setting"),
        ("model.params.hh=2", "model.params.hh is not used"),
        ("solver=newton", "solver=newton does not exist"),
        ("model.sigma=-1", "model.sigma=-1"),
        ("model.sigma=0.3*x", "model.sigma=.*positive"),
        ("model.r=-1", "model.r=-1"),
        ("lambda1=0", "lambda1=0"),
        ("lambda2=nan", "lambda2=nan"),
        ("landing_std=inf", "landing_std=inf"),
        ("model.params.h=nan", "model.params.h=nan"),
        ("seed=true", "seed=True"),
        ("td.batch=1.5", "td.batch=1.5"),
        ("model.x_range=[3,-3]", "model.x_range=.* reversed"),
        ("model.lower_bound=0", "model.x_range=.* model.lower_bound"),
        ("model.params.K_down=0", "model.l=.* no fixed cost"),
        ("model.l=1-abs(xi)", "model.l lets jumps earn"),
        ("model.f=log(x)", "model.f=.* finite"),
        ("paths.count=1e12", "paths.count=.* GB"),
        ("solver=hjb solver.nodes=1e7", "solver.nodes=.* GB"),
        ("device=mps", "device=mps.* no float64"),
        ("paths.branches=1 paths.count=9", "paths.count=9 gives too few"),
        ("device=cuda:99", "device=cuda:99 is not available"),
        ("network.name=cnn", "network.name=cnn: expected one of auto, spline, mlp"),
        ("td.landing_rule=grid", "td.landing_rule=grid: expected one of auto, quadrature"),
        ("model=radial solver=qvi", "solver=qvi works in one dimension only"),
        ("network=hinges", "network=hinges is for several dimensions"),
        ("model=radial model.correlation=-2", "model.correlation=-2"),
        ("data.path=a.csv data.kind=flows solver=hjb", "solver=hjb needs drift and sigma"),
        ("data.path=a.csv data.kind=flows paths.branches=1", "paths.branches=1 cannot apply to data"),
        ("model=shop model.lead_time=2 data.path=a.csv data.kind=paths", "data.kind=paths cannot go with model.lead"),
        ("data.column=a", "data.column=a .* data.path"),
        ("model_file=nowhere.yaml", "model_file=nowhere.yaml cannot be read"),
    ],
)
def test_refusals_name_the_key(overrides, message):
    with pytest.raises(InputError, match=message):
        problem_for(*overrides.split())


def test_defaults_follow_the_model():
    def law(*overrides):
        settings = settings_from(overrides)
        return settings.lambda1, settings.lambda2, settings.landing_std, settings.model.x_range

    assert law() == (0.5, 0.5, 1, (-3, 3))
    assert law("lambda1=0.1")[:2] == (0.1, 0.1)
    assert law("model=inventory") == law("data.path=a.csv") == ("auto",) * 4


def test_a_dotted_keyword_changes_the_chosen_preset():
    chosen = settings_from([], {"model": "inventory", "model.params.K": 9}).model
    assert (chosen.name, chosen.params["K"]) == ("inventory", 9)


def test_hydras_numbers_are_tidied():
    settings = settings_from(["model.sigma=0.30000000000000004", "paths.count=1e5"])
    assert (settings.model.sigma, settings.paths.count) == (0.3, 100_000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_model_file_as_people_save_it(tmp_path, encoding):
    path = tmp_path / "my model (1).yaml"
    path.write_bytes(MODEL.replace("\n", "\r\n").encode(encoding))
    loaded = settings_from([f"model_file={path}", "model.sigma=0.2", "model.r=0.5", "model.params.cost=4"]).model
    assert (loaded.drift, loaded.r, loaded.params, loaded.x_range) == (0.001, 0.5, {"cost": 4}, "auto")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MODEL + "r: 0.2\n", "line 9: r is given twice"),
        (MODEL + "sigm: 1\n", "Did you mean model.sigma"),
        (MODEL + "lambda1: 1\n", "command line"),
        (MODEL.replace("r: 0.1\n", ""), "model.r is missing"),
        (MODEL.replace("sigma", "  sigma"), "line 3"),
        (MODEL + "  lower_bound: -9\n", "model.params.lower_bound is not used"),
        ("a: &a [*a]\n", "not a YAML text file"),
        ("", "holds no settings"),
    ],
)
def test_faults_in_a_model_file(tmp_path, text, message):
    (tmp_path / "m.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        settings_from([f"model_file={tmp_path / 'm.yaml'}"])


def test_a_function_of_the_wrong_shape_is_reported():
    with pytest.raises(InputError, match=r"model.f returned shape \(3,\) .* must return"):
        problem_for(model=model(f=lambda x: x[:3, 0]))


def test_a_function_must_treat_each_row_as_a_state():
    assert problem_for(model=model(l=lambda xi: 2.0)).fixed_cost == 2
    with pytest.raises(InputError, match="model.l returned shape .* axis=1"):
        problem_for(model=model(l=lambda xi: 2 + abs(xi).sum()))
    with pytest.raises(InputError, match="Draw noise for each row"):
        solve(simulator=lambda x, dt: x + dt**0.5 * random.gauss(0, 1))


def test_composes_inside_another_hydra_application():
    with initialize(version_base="1.3"):
        assert settings_from(["seed=3"]).seed == 3
        assert GlobalHydra.instance().is_initialized()


def test_every_key_is_documented():
    reference = (ROOT / "docs/config.md").read_text(encoding="utf-8")
    assert [key for key in known_keys() if f"`{key}`" not in reference and not key.endswith(".name")] == []


def test_a_setting_without_effect_is_pointed_out(caplog):
    settings_from(["optimizer.lr=0.1", "network=mlp"])
    assert not caplog.text
    settings_from(["optimizer.lr=0.1"])
    assert "optimizer.lr has no effect" in caplog.text
