global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts and the dashboard select by this name.
  - job_name: voxeld
    authorization:
      # The whole file is sent, so it must hold one token and no comment.
      credentials_file: /run/secrets/read-token
    static_configs:
      - targets: ["voxeld:7700"]
