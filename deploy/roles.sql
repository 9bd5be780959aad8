-- For psql, as a superuser. Neither role is one.
\getenv database_password DATABASE_PASSWORD
\getenv read_token READ_TOKEN
CREATE ROLE coverwatch LOGIN PASSWORD :'database_password';
CREATE ROLE grafana LOGIN PASSWORD :'read_token';
CREATE DATABASE coverwatch OWNER coverwatch ENCODING 'UTF8' TEMPLATE template0;
