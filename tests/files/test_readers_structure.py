"""What keeps the parts of the readers apart, and their declared types true."""

import inspect
import re
from pathlib import Path

import pytest

import jaxrel
from jaxrel import _files
from jaxrel._files.models.study import StudyKeys
from jaxrel._files.study_arguments import StudyArguments


@pytest.mark.parametrize(
    ("folder", "others"),
    [("tables", "models|fault_trees"), ("fault_trees", "models|tables"), ("models", "fault_trees")],
)
def test_a_folder_does_not_import_these_others(folder, others):
    paths = list((Path(_files.__file__).parent / folder).rglob("*.py"))
    pattern = re.compile(rf"jaxrel\._files(\.| import .*)({others})\b")
    assert paths
    assert [path.name for path in paths if pattern.search(path.read_text("utf-8"))] == []


def test_the_type_of_a_study_has_the_keys_of_its_file():
    assert StudyArguments.__annotations__.keys() == StudyKeys.model_fields.keys()
    assert StudyKeys.model_fields.keys() <= inspect.signature(jaxrel.run_study).parameters.keys()
