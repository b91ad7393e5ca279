#!/usr/bin/env bash
# Dump the three databases into the folder $1.
set -euo pipefail

mkdir -p "$1"
# MLflow's is last, so that it has every version that svs's records name.
for database in svs studies mlflow; do
  pg_dump --format=custom --file="$1/$database.dump" "$database"
done
