-- Run once, on Postgres's first start. Neither svs nor MLflow is a superuser, or can open the other's data.
\getenv svs_password SVS_PASSWORD
\getenv mlflow_password MLFLOW_PASSWORD

CREATE ROLE svs LOGIN PASSWORD :'svs_password';
CREATE ROLE mlflow LOGIN PASSWORD :'mlflow_password';

CREATE DATABASE svs OWNER svs;
CREATE DATABASE studies OWNER svs;
CREATE DATABASE mlflow OWNER mlflow;

REVOKE ALL ON DATABASE svs, studies, mlflow FROM PUBLIC;
