"""The databases as the manifests make them, and the backup and restore that the manual gives."""

import os
import re
import shlex
import subprocess

import psycopg
import pytest

from svs.storage.database import transaction
from tests.cluster.services import HOST, postgres
from tests.infra.manifests import ROOT, environment, output


@pytest.mark.slow
def test_each_role_opens_its_own_databases_and_a_backup_brings_them_back(workspace, monkeypatch):
    secrets = environment("local", "svs-postgres") | environment("local", "svs-node")
    with postgres() as server:
        here = f"{HOST}:{server.port}"
        # The test's superuser is called svs too, so the manifests' role gets another name.
        script = (ROOT / "infra/base/databases.sql").read_text()
        script = script.replace("ROLE svs", "ROLE app").replace("OWNER svs", "OWNER app")
        admin = {"PGHOST": HOST, "PGPORT": str(server.port), "PGUSER": "svs", "PGPASSWORD": server.password}
        given = os.environ | secrets | admin
        output("psql", "--dbname=postgres", "--set=ON_ERROR_STOP=1", input=script, env=given)

        def url(name):
            return secrets[name].replace("svs-postgres:5432", here).replace("//svs:", "//app:")

        def connect(address):
            return psycopg.connect(address.replace("+psycopg", ""), autocommit=True)

        for name in ("SVS_STUDY_URL", "MLFLOW_DATABASE_URL"):
            connect(url(name)).close()
        with pytest.raises(psycopg.OperationalError, match="permission denied"):
            connect(url("MLFLOW_DATABASE_URL").removesuffix("mlflow") + "svs")
        monkeypatch.setenv("SVS_DATABASE_URL", url("SVS_DATABASE_URL"))
        with transaction(workspace):
            pass

        page = (ROOT / "docs/guides/kubernetes.md").read_text()
        dump, restore = (
            shlex.split(
                re.search(rf"-- ({program} .*?) [<>]", page)[1]
                .replace("-U postgres", "")
                .replace("$db", "svs")
            )
            for program in ("pg_dump", "pg_restore")
        )
        backup = subprocess.run(dump, env=given, capture_output=True, check=True).stdout
        with connect(url("SVS_DATABASE_URL")) as db:
            db.execute("DELETE FROM formats; CREATE TABLE later (x int)")
        output("dropdb", "--force", "svs", env=given)
        subprocess.run(restore, env=given, input=backup, check=True)
        with connect(url("SVS_DATABASE_URL")) as db:
            assert db.execute("SELECT count(*), to_regclass('later') FROM formats").fetchone() == (1, None)
        with pytest.raises(psycopg.OperationalError, match="permission denied"):
            connect(url("MLFLOW_DATABASE_URL").removesuffix("mlflow") + "svs")
