#!/usr/bin/env bash
# Make a GKE cluster with a GPU pool that scales from zero, and a bucket that svs's accounts may use.
set -euo pipefail
: "${PROJECT:?Set PROJECT, ZONE and BUCKET}" "${ZONE:?Set ZONE}" "${BUCKET:?Set BUCKET, without gs://}"
cluster=${CLUSTER:-svs}
place=(--project="$PROJECT" --location="$ZONE")

# Dataplane V2 is what enforces the NetworkPolicies.
gcloud container clusters create "$cluster" "${place[@]}" \
  --workload-pool="$PROJECT.svc.id.goog" --enable-dataplane-v2 \
  --machine-type=e2-standard-8 --disk-size=300 --num-nodes=2 --enable-autoscaling --min-nodes=2 --max-nodes=6

# GKE taints these nodes with nvidia.com/gpu, which a step or TrainJob that asks for GPUs tolerates.
gcloud container node-pools create gpu --cluster="$cluster" "${place[@]}" \
  --machine-type="${GPU_MACHINE:-a2-highgpu-1g}" \
  --accelerator="type=${GPU_TYPE:-nvidia-tesla-a100},count=${GPU_COUNT:-1},gpu-driver-version=latest" \
  --workload-metadata=GKE_METADATA --disk-size=300 \
  --num-nodes=0 --enable-autoscaling --min-nodes=0 --max-nodes="${GPU_NODES:-8}"

gcloud storage buckets create "gs://$BUCKET" --project="$PROJECT" --location="${ZONE%-*}" \
  --uniform-bucket-level-access --public-access-prevention

# Workload Identity: the Kubernetes accounts are principals themselves, so there is no key to keep.
number=$(gcloud projects describe "$PROJECT" --format='value(projectNumber)')
pool="principal://iam.googleapis.com/projects/$number/locations/global/workloadIdentityPools/$PROJECT.svc.id.goog"
for account in svs-pipeline svs-node svs-mlflow svs-dashboard; do
  gcloud storage buckets add-iam-policy-binding "gs://$BUCKET" \
    --member="$pool/subject/ns/${NAMESPACE:-kubeflow}/sa/$account" --role=roles/storage.objectUser
done
