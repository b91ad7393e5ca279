"""Finding the Kubernetes API."""

import os

from kubernetes import client, config

from svs.errors import UserError


def cluster_settings(remedy: str) -> client.Configuration:
    """Those of KUBECONFIG, or else of this pod's cluster, with no retries."""
    settings = client.Configuration()
    try:
        if path := os.environ.get("KUBECONFIG"):
            config.load_kube_config(path, client_configuration=settings)
        else:
            config.load_incluster_config(settings)
    except config.ConfigException as error:
        raise UserError(f"Cannot find the cluster ({error}). {remedy}") from error
    settings.retries = False
    return settings
