"""The pods that keep data, run as processes on real Postgres and SeaweedFS: migration, backup and restore."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psycopg
import pytest
import requests
import sqlalchemy as sa
from alembic import command as alembic
from alembic.script import ScriptDirectory
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.store.db import utils as mlflow_db

from svs.data.versions.index import open_version
from svs.runs.records import create_run, read_runs
from svs.settings import Settings
from svs.storage import bucket
from svs.workspace import Workspace
from tests.cluster.services import HOST, _serving, cloud_storage, free_ports, postgres, wait_for
from tests.commands import svs
from tests.infra.manifests import (
    ROOT,
    command_of,
    containers,
    environment,
    guide_block,
    of_kind,
    output,
    pods,
)
from tests.programs import program

pytestmark = pytest.mark.slow

OVERLAY = "local+components"


class Installation:
    """The overlay's Postgres and SeaweedFS, with its own passwords, on loopback."""

    def __init__(self, stack, folder):
        self.moved = {"/scratch": str(folder / "scratch")}  # what is elsewhere here than in a pod
        self._start_postgres(stack)
        self._start_seaweedfs(stack, folder)

    def _start_postgres(self, stack):
        server = stack.enter_context(postgres())
        self.port = server.port
        self.moved |= {"svs-postgres:5432": f"{HOST}:{server.port}", "svs-postgres": HOST}
        given = (
            os.environ | environment(OVERLAY, "svs-postgres") | {"PGHOST": HOST, "PGPORT": str(server.port)}
        )
        psql = [program("psql"), "--dbname=postgres", "--set=ON_ERROR_STOP=1"]
        # The image's superuser is called postgres, and the tests' svs.
        superuser = f"CREATE ROLE postgres SUPERUSER LOGIN PASSWORD '{given['POSTGRES_PASSWORD']}'"
        output(*psql, input=superuser, env=given | {"PGUSER": "svs", "PGPASSWORD": server.password})
        script = "ALTER ROLE svs RENAME TO first;\n" + (ROOT / "infra/base/databases.sql").read_text()
        output(
            *psql, input=script, env=given | {"PGUSER": "postgres", "PGPASSWORD": given["POSTGRES_PASSWORD"]}
        )

    def _start_seaweedfs(self, stack, folder):
        parts = [
            f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")
        ]
        ports = dict(zip(parts, free_ports(len(parts)), strict=True))
        self.moved |= {"svs-seaweedfs:8333": f"{HOST}:{ports['s3.port']}", "0.0.0.0": HOST}
        self.moved |= {
            "=/data": f"={folder}",
            ":9333": f":{ports['master.port']}.{ports['master.port.grpc']}",
        }
        (container,) = containers(OVERLAY, "svs-seaweedfs")
        given = self.environment("svs-seaweedfs")
        command = [program("weed"), *map(self.here, command_of(container, given)[1:])]
        command += [f"-{part}={port}" for part, port in ports.items()]
        command += [f"-{part}.localSocket={folder}/{part}.sock" for part in ("filer", "s3")]
        health = f"http://{HOST}:{ports['s3.port']}{container['readinessProbe']['httpGet']['path']}"
        stack.enter_context(_serving(command, health, given))
        self.probe = [self.here(word) for word in container["startupProbe"]["exec"]["command"]]
        wait_for(self.passes_its_startup_probe, "the bucket", seconds=60)

    def passes_its_startup_probe(self):
        path = f"{program('weed').parent}{os.pathsep}{os.defpath}"
        return subprocess.run(self.probe, env={"PATH": path}, capture_output=True, timeout=30).returncode == 0

    def here(self, text):
        for there, here in self.moved.items():
            text = text.replace(there, here)
        return text

    def environment(self, pod, container=None):
        return {name: self.here(value) for name, value in environment(OVERLAY, pod, container).items()}

    def run(self, pod, only=None, **variables):
        """Run a pod's containers in turn, on an empty disk, until one fails. Give the last result."""
        output("rm", "-rf", self.moved["/scratch"])
        Path(self.moved["/scratch"]).mkdir()
        for volume in pods(OVERLAY)[pod][1]["volumes"]:
            if "configMap" in volume:
                for name, text in of_kind(OVERLAY, "ConfigMap")[volume["configMap"]["name"]]["data"].items():
                    Path(name).write_text(text)
        image = {
            name: value for name, value in os.environ.items() if name.startswith(("PYTHON", "MLFLOW_DIS"))
        }
        image["PATH"] = os.pathsep.join(
            [str(Path(sys.executable).parent), str(program("pg_ctl").parent), os.defpath]
        )
        for container in containers(OVERLAY, pod)[:only]:
            given = image | self.environment(pod, container) | {"PGPORT": str(self.port)} | variables
            words = [word.removeprefix("/scripts/") for word in command_of(container, given)]
            command = [word.replace("/scratch", self.moved["/scratch"]) for word in words]
            done = subprocess.run(command, env=given, capture_output=True, text=True)
            if done.returncode:
                break
        return done


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with ExitStack() as stack:
        yield Installation(stack, tmp_path_factory.mktemp("weed"))


@pytest.fixture
def installation(running, monkeypatch):
    """This process gets the databases and the bucket, as the dashboard's pod has them."""
    for name, value in running.environment("svs-node").items():
        if name.startswith(("SVS_", "AWS_")):
            monkeypatch.setenv(name, value)
    return running


def mlflow_url(installation):
    return installation.environment("svs-mlflow")["MLFLOW_BACKEND_STORE_URI"]


def connect(url):
    return psycopg.connect(url.replace("+psycopg", ""), autocommit=True)


def test_the_store_asks_for_its_keys_and_a_restart_keeps_its_bucket(installation):
    bucket.write_bytes("s3://svs/kept", b"song")
    assert installation.passes_its_startup_probe()
    assert bucket.read_bytes("s3://svs/kept") == b"song"
    assert requests.get(f"{os.environ['AWS_ENDPOINT_URL']}/svs/kept", timeout=30).status_code == 403


def test_mlflows_pod_migrates_the_database_of_an_earlier_mlflow(installation):
    url = mlflow_url(installation)
    config = mlflow_db._get_alembic_config(url)
    earlier = list(ScriptDirectory.from_config(config).walk_revisions())[3].revision
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    with engine.begin() as connection:
        connection.execute(sa.text("DROP SCHEMA public CASCADE; CREATE SCHEMA public"))
        mlflow_db.InitialBase.metadata.create_all(connection)
    with engine.begin() as connection:
        config.attributes["connection"] = connection
        alembic.upgrade(config, earlier)
        connection.execute(sa.text("INSERT INTO registered_models (name) VALUES ('kept')"))
    with pytest.raises(MlflowException, match="out-of-date database schema"):
        mlflow_db._verify_schema(engine)

    done = installation.run("svs-mlflow", only=1)
    assert done.returncode == 0, done.stderr
    mlflow_db._verify_schema(engine)
    assert MlflowClient(url, url).get_registered_model("kept").name == "kept"


def test_a_backup_brings_back_all_three_databases_or_none(installation, workspace):
    urls = [workspace.database_url, workspace.study_url, mlflow_url(installation)]

    def write(word):
        for url in urls:
            with connect(url) as db:
                db.execute("CREATE TABLE IF NOT EXISTS notes (word text)")
                db.execute("INSERT INTO notes VALUES (%s)", [word])

    def words(url):
        with connect(url) as db:
            return [word for (word,) in db.execute("SELECT word FROM notes")]

    run_id = create_run(workspace, Settings(), "tester", "")
    write("before")
    done = installation.run("svs-backup")
    assert done.returncode == 0, done.stderr
    name = svs("backups", "list", "--json").json[0]["name"]
    create_run(workspace, Settings(), "tester", "")
    write("after")

    assert "There is no backup 'none'" in installation.run("svs-restore").stderr
    svs("backups", "pull", name, "cut")
    Path("cut/mlflow.dump").write_bytes(Path("cut/mlflow.dump").read_bytes()[:200])
    cut = svs("backups", "push", "cut", "--json").json["name"]
    failed = installation.run("svs-restore", BACKUP=cut)
    assert (failed.returncode, "Nothing was restored" in failed.stdout) == (1, True)
    assert [words(url) for url in urls] == [["before", "after"]] * 3

    with connect(urls[0]):  # the dashboard is still connected
        done = installation.run("svs-restore", BACKUP=name)
    assert done.returncode == 0, done.stderr
    assert [run.id for run in read_runs(workspace, 10)] == [run_id]
    write("later")
    assert [words(url) for url in urls] == [["before", "later"]] * 3
    assert words(f"{urls[0]}_replaced") == ["before", "after"]
    with pytest.raises(psycopg.OperationalError, match="permission denied"):
        connect(mlflow_url(installation).removesuffix("mlflow") + "svs")


def test_the_guide_moves_the_emulators_data_versions_to_the_new_store(
    installation, prepared_songs, monkeypatch
):
    for name in ("SVS_DATABASE_URL", "SVS_STUDY_URL"):
        monkeypatch.delenv(name)
    new_bucket = os.environ["SVS_BUCKET"]
    *_, source, target = guide_block("sh", "svs bucket copy").split()
    with cloud_storage() as emulator:
        requests.post(f"{emulator.url}/storage/v1/b", json={"name": "svs"}, timeout=30).raise_for_status()
        os.environ.update(emulator.environment | {"SVS_BUCKET": "gs://svs/local"})
        version = svs("data", "prepare", prepared_songs[0] / "stems", "--json").json["version"]
        assert svs("bucket", "copy", source, target, "--json").json["copied"] > 10
    del os.environ["STORAGE_EMULATOR_HOST"]
    monkeypatch.setenv("SVS_BUCKET", new_bucket)
    assert open_version(Workspace(Path("new pod").resolve()), version).version == version
