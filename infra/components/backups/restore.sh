#!/usr/bin/env bash
# Replace the three databases with the dumps in the folder $1, all or none. The old ones stay, as svs_replaced etc.
set -euo pipefail
export PGOPTIONS=--client-min-messages=warning
databases=(svs studies mlflow)
declare -A owners=([svs]=svs [studies]=svs [mlflow]=mlflow)

sql() { psql --dbname=postgres --no-psqlrc --quiet --set=ON_ERROR_STOP=1 --output=/dev/null "$@"; }

# Prints the statements on standard input once for each database, with its name for each @.
for_each() {
  local statements database
  statements=$(cat)
  for database in "${databases[@]}"; do
    echo "${statements//@/$database}"
  done
}

outcome="Nothing was restored, and the databases are as they were. The lines above say why."
finish() {
  for_each <<<'ALTER DATABASE @ ALLOW_CONNECTIONS true; DROP DATABASE IF EXISTS @_restored WITH (FORCE);' | sql
  echo "$outcome"
}
trap finish EXIT

for database in "${databases[@]}"; do
  sql <<END
DROP DATABASE IF EXISTS ${database}_restored WITH (FORCE);
CREATE DATABASE ${database}_restored OWNER ${owners[$database]};
REVOKE ALL ON DATABASE ${database}_restored FROM PUBLIC;
END
  pg_restore --exit-on-error --dbname="${database}_restored" "$1/$database.dump"
done

# A database that is in use cannot be renamed.
for_each <<'END' | sql
DROP DATABASE IF EXISTS @_replaced WITH (FORCE);
ALTER DATABASE @ ALLOW_CONNECTIONS false;
SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '@';
END
for_each <<'END' | sql --single-transaction --file=-
ALTER DATABASE @ RENAME TO @_replaced;
ALTER DATABASE @_replaced ALLOW_CONNECTIONS true;
ALTER DATABASE @_restored RENAME TO @;
END
outcome="Restored. Restart svs-mlflow and svs-dashboard, which migrate what an earlier release backed up."
