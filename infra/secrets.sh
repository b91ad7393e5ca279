#!/usr/bin/env bash
# Print svs's Secrets with new random passwords: infra/secrets.sh | kubectl create -n kubeflow -f -
# Use `create`, never `apply`: Postgres keeps the passwords of its first start.
# --s3 adds the keys of the overlay `local`'s store. On AWS they would hide the pods' own identity.
set -euo pipefail
if [[ $* != "" && $* != --s3 ]]; then
  echo "Nothing was printed: the only option is --s3." >&2
  exit 2
fi

random() { od -An -N24 -tx1 /dev/urandom | tr -d ' \n'; }
svs=$(random) mlflow=$(random)

cat <<END
apiVersion: v1
kind: Secret
metadata:
  name: svs-postgres
stringData:
  POSTGRES_PASSWORD: "$(random)"
  SVS_PASSWORD: "$svs"
  MLFLOW_PASSWORD: "$mlflow"
  MLFLOW_DATABASE_URL: postgresql+psycopg://mlflow:$mlflow@svs-postgres:5432/mlflow
---
apiVersion: v1
kind: Secret
metadata:
  name: svs-secrets
stringData:
  SVS_DATABASE_URL: postgresql+psycopg://svs:$svs@svs-postgres:5432/svs
  SVS_STUDY_URL: postgresql+psycopg://svs:$svs@svs-postgres:5432/studies
  SVS_TOKEN: "$(random)"
  SVS_CLIENT_TOKEN: "$(random)"
END

if [[ $* == --s3 ]]; then
  echo "  AWS_ACCESS_KEY_ID: svs"
  echo "  AWS_SECRET_ACCESS_KEY: \"$(random)\""
fi
