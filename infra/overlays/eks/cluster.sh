#!/usr/bin/env bash
# Make an EKS cluster with a group of GPU nodes that starts empty, and a bucket that svs's accounts may use.
set -euo pipefail
: "${REGION:?Set REGION and BUCKET}" "${BUCKET:?Set BUCKET, without s3://}"

# Pod Identity: each account gets a role of its own, so there is no key to keep.
identities() {
  for account in svs-pipeline svs-node svs-mlflow svs-dashboard; do
    cat <<END
    - namespace: ${NAMESPACE:-kubeflow}
      serviceAccountName: $account
      permissionPolicy:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: [s3:ListBucket, s3:GetBucketLocation, s3:ListBucketMultipartUploads]
            Resource: arn:aws:s3:::$BUCKET
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload, s3:ListMultipartUploadParts]
            Resource: arn:aws:s3:::$BUCKET/*
END
  done
}

aws s3 mb "s3://$BUCKET" --region="$REGION"

eksctl create cluster --config-file=- <<END
apiVersion: eksctl.io/v1alpha5
kind: ClusterConfig
metadata: {name: ${CLUSTER:-svs}, region: $REGION}
addonsConfig: {autoApplyPodIdentityAssociations: true}
addons:
  - name: eks-pod-identity-agent
  - name: vpc-cni
    configurationValues: '{"enableNetworkPolicy": "true"}'
  - name: aws-ebs-csi-driver
    configurationValues: '{"defaultStorageClass": {"enabled": true}}'
iam:
  podIdentityAssociations:
$(identities)
managedNodeGroups:
  - {name: cpu, instanceType: m6i.2xlarge, volumeSize: 300, desiredCapacity: 2, minSize: 2, maxSize: 6}
  - name: gpu
    instanceType: ${GPU_MACHINE:-g6e.2xlarge}
    volumeSize: 300
    desiredCapacity: 0
    minSize: 0
    maxSize: ${GPU_NODES:-8}
    taints: [{key: nvidia.com/gpu, value: present, effect: NoSchedule}]
END
