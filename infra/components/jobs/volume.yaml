apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: svs-jobs
spec:
  accessModes: [ReadWriteMany] # few default classes offer it, so patch in a storageClassName that does
  resources:
    requests: {storage: 10Gi} # more than serve.job_gigabytes
