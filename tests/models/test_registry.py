import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import optdesign as od
from cases import Poisson
from optdesign.models.registry import registry


@pytest.fixture(autouse=True)
def fresh_registry():
    registry.cache_clear()
    yield
    registry.cache_clear()


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def make(name, source):
        (tmp_path / f"{name}.py").write_text(source)
        (info := tmp_path / f"{name}-1.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[optdesign]\nsame_name = {name}\n")
        monkeypatch.delitem(sys.modules, name, raising=False)

    return make


def hook(body, name="optdesign_models"):
    return f"import optdesign as od\n@od.hookimpl\ndef {name}():\n    {body}\n"


@pytest.mark.parametrize(
    "source",
    [
        "import missing_module",
        "raise SystemExit",
        "",
        hook("1 / 0"),
        hook("return [1]"),
        hook("return {}", "optdesign_model"),
    ],
)
def test_a_broken_plugin_fails_alone(install, source):
    install("broken", source)
    with pytest.warns(UserWarning, match="broken"):
        assert "serosurvey" in od.list_models()
    assert len(od.load_model("serosurvey").patterns) == 7
    with pytest.raises(od.PluginError, match=r"Unknown model 'theirs'.*broken"):
        od.load_model("theirs")


def test_a_clash_names_both(install):
    for name in ("first", "second"):
        install(name, hook("return {'mine': int}"))
    with pytest.raises(od.PluginError, match=r"(?=.*first)(?=.*second).*'mine'"):
        od.load_model("mine")
    assert od.load_model("pooled").unit == "pools"


def test_register():
    for _ in range(2):  # as when a notebook cell is run again

        @od.hookimpl
        def optdesign_models():
            return {"counts": Poisson}

        od.register(optdesign_models)
    assert isinstance(od.load_model("counts"), Poisson)
    with pytest.raises(od.PluginError, match="optdesign_modles"):
        od.register(SimpleNamespace(optdesign_modles=od.hookimpl(lambda: {"a": Poisson})))


def test_unknown_names_get_suggestions():
    with pytest.raises(od.InputError, match="Did you mean 'serosurvey'"):
        od.load_model("serosurvy")
    with pytest.raises(od.InputError, match="Did you mean 'costs'"):
        od.load_model("serosurvey", cost={})


def test_importing_a_plugin_first_keeps_its_models():
    code = "import optdesign_pooled, optdesign; assert 'pooled' in optdesign.list_models()"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_the_tutorial_s_package_installs_and_passes_its_own_tests(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "own-model.md").read_text("utf-8")
    for name, body in re.findall(r'```\w+ title="(optdesign-[^"]+)"\n(.*?)```', page, re.S):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(body)
    (project,) = tmp_path.iterdir()
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}

    def run(*words):
        return subprocess.run(
            [sys.executable, "-m", *words],
            cwd=tmp_path,
            env=environment,
            check=True,
            capture_output=True,
            text=True,
        ).stdout

    run(
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        str(project),
    )
    (project / "test_model.py").rename(tmp_path / "test_model.py")
    assert "traps" in run("optdesign", "models")
    assert " passed" in run("pytest", "test_model.py")
