"""A search worker's process, as the supervisor starts it."""

import json
import os
import sys

from svs.errors import UserError
from svs.processes import spare_the_collector, when_parent_ends
from svs.settings import Settings, validate
from svs.workspace import Workspace


def main(data_version: str, settings_json: str) -> None:
    when_parent_ends(lambda: os._exit(1))
    spare_the_collector()
    from svs.data.versions.index import open_version
    from svs.search.study import Study
    from svs.search.worker import work

    workspace, settings = Workspace.current(), validate(Settings, json.loads(settings_json))
    try:
        work(Study.open(workspace, settings, data_version), open_version(workspace, data_version))
    except UserError as error:
        print(error)
        sys.exit(2)


if __name__ == "__main__":
    main(*sys.argv[1:])
