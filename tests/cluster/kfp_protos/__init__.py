"""The protos of older releases of Kubeflow Pipelines, and parsing a pipeline as their servers do.

Each `.pb` file holds the descriptors in the release's wheels kfp-pipeline-spec and kfp-kubernetes, which are
the Kubeflow Authors' under the Apache License 2.0. `extract.py` writes one. The newest is the installed one.
"""

from functools import cache
from pathlib import Path

from google.protobuf import any_pb2, descriptor_pool, duration_pb2, json_format, message_factory, struct_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.rpc import status_pb2
from kfp.kubernetes import kubernetes_executor_config_pb2

RELEASES = ["2.15.0", "2.16.0", "2.17.0", "2.18.2"]


@cache
def _pool(release):
    if release == RELEASES[-1]:
        return kubernetes_executor_config_pb2.DESCRIPTOR.pool
    pool = descriptor_pool.DescriptorPool()
    for module in (any_pb2, duration_pb2, struct_pb2, status_pb2):
        pool.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    for file in FileDescriptorSet.FromString(Path(__file__).with_name(f"{release}.pb").read_bytes()).file:
        pool.Add(file)
    return pool


def parse_strictly(release, spec, platform):
    """The pipeline's message. An unknown field raises `json_format.ParseError`.

    Under backend/src, apiserver/template/v2_template.go parses the two documents, and
    v2/compiler/argocompiler/container.go each pod's part, which the documents hold as free-form values.
    """

    def parse(values, name):
        kind = message_factory.GetMessageClass(_pool(release).FindMessageTypeByName(name))
        return json_format.ParseDict(values, kind())

    parse(platform, "ml_pipelines.PlatformSpec")
    parse(spec["deploymentSpec"], "ml_pipelines.PipelineDeploymentConfig")
    for pod in platform["platforms"]["kubernetes"]["deploymentSpec"]["executors"].values():
        parse(pod, "kfp_kubernetes.KubernetesExecutorConfig")
    return parse(spec, "ml_pipelines.PipelineSpec")
