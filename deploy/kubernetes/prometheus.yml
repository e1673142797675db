# The job for a Prometheus in the cluster, with a target for each site. A target that is listed, and not discovered,
# counts as down when its pod is gone.
scrape_configs:
  # The alerts and the dashboard select by this name.
  - job_name: voxeld
    scrape_interval: 15s
    authorization:
      # One token and no comment. It must be a line of each site's read-token.
      credentials_file: /run/secrets/voxeld/read-token
    static_configs:
      - targets: ["station-0.station-pods.voxeld-example.svc:7700"]
