# For Postgres. A new EKS cluster has no default class, and KFP's own volumes need one: see cluster.sh.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: svs-gp3
provisioner: ebs.csi.aws.com
parameters: {type: gp3, encrypted: "true"}
reclaimPolicy: Retain
allowVolumeExpansion: true
volumeBindingMode: WaitForFirstConsumer
