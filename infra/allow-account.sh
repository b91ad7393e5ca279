#!/usr/bin/env bash
# Add svs-pipeline to the accounts that KFP may run pipelines as. All teams share that list, so the rest stays.
set -euo pipefail
variable=ALLOWEDSERVICEACCOUNTS
kfp() { kubectl --namespace="${KFP_NAMESPACE:-kubeflow}" "$@"; }
of_server() { kfp get deploy/ml-pipeline --output="jsonpath={.spec.template.spec.containers[*].$1}"; }

# A value set here would hide one that comes from elsewhere.
refuse() {
  echo "Nothing was changed: KFP takes $variable from $1. Add svs-pipeline there, and restart deploy/ml-pipeline." >&2
  exit 1
}

reference=$(of_server "env[?(@.name=='$variable')].valueFrom.*.name")
[[ -z $reference ]] || refuse "$reference"
for kind in configMap secret; do
  names=$(of_server "envFrom[*].${kind}Ref.name")
  for name in $names; do
    value=$(kfp get "$kind/$name" --ignore-not-found --output="jsonpath={.data.$variable}")
    [[ -z $value ]] || refuse "$name"
  done
done

allowed=$(of_server "env[?(@.name=='$variable')].value")
if [[ ,${allowed// /}, == *,svs-pipeline,* ]]; then
  echo "KFP allows svs-pipeline already."
else
  kfp set env deploy/ml-pipeline "$variable=${allowed:+$allowed,}svs-pipeline"
fi
