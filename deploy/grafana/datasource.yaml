apiVersion: 1
datasources:
  - name: Coverwatch
    uid: coverwatch
    type: grafana-postgresql-datasource
    url: postgres:5432
    user: grafana
    secureJsonData: { password: $READ_TOKEN }
    jsonData: { database: coverwatch, sslmode: disable, postgresVersion: 1500 }
