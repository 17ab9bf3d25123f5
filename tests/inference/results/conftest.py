import warnings

import pytest

import optdesign as od


@pytest.fixture(autouse=True)
def folder_and_no_other_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", od.OptDesignWarning)
        yield
