# voxeld with Prometheus and Grafana. Make the files in secrets/ first, as docs/deploying.md says.
name: voxeld

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  voxeld:
    <<: *confined
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - serve
      - --listen=0.0.0.0:7700
      - --map=/var/lib/voxeld
      - --config=/etc/voxeld/voxeld.toml
      - --read-token-file=/run/secrets/read-token
      - --write-token-file=/run/secrets/write-token
      - --log-format=json
    read_only: true
    # Stopping fuses what is queued and writes the map.
    stop_grace_period: 2m
    ports: ["${VOXELD_PUBLISH:-127.0.0.1:7700}:7700"]
    secrets: [read-token, write-token]
    volumes:
      - map:/var/lib/voxeld
      - ../config/room.toml:/etc/voxeld/voxeld.toml:ro

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    read_only: true
    ports: ["127.0.0.1:9090:9090"]
    secrets: [read-token]
    volumes:
      - prometheus:/prometheus
      - ./prometheus:/etc/prometheus:ro

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/voxeld.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    secrets: [grafana-password]
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

secrets:
  read-token:
    file: secrets/read-token
  write-token:
    file: secrets/write-token
  grafana-password:
    file: secrets/grafana-password

volumes:
  map:
  prometheus:
  grafana:
