apiVersion: 1
providers:
  - name: voxeld
    type: file
    options:
      path: /etc/grafana/dashboards
