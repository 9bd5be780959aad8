apiVersion: 1
providers:
  - name: Coverwatch
    type: file
    options: { path: /etc/grafana/dashboards }
