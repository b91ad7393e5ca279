"""A search worker's process, as the supervisor starts it."""

import json
import os
import sys

from svs.environment import configure_process
from svs.errors import UserError
from svs.plugins.modules import use_modules
from svs.processes import on_parent_exit, tune_gc
from svs.settings import validate
from svs.settings.schema import StudySettings
from svs.workspace import Workspace


def main(data_version: str, settings_json: str, study_name: str) -> None:
    on_parent_exit(lambda: os._exit(1))
    configure_process()
    tune_gc()
    from svs.data.versions.index import open_version
    from svs.search.study import Study
    from svs.search.worker import run_trials

    workspace = Workspace.current()
    settings = validate(StudySettings, json.loads(settings_json))
    use_modules(settings.plugins)
    try:
        study = Study.open(workspace, settings, data_version, study_name)
        run_trials(study, open_version(workspace, data_version))
    except UserError as error:
        print(error)
        sys.exit(2)


if __name__ == "__main__":
    main(*sys.argv[1:])
