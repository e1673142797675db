groups:
  - name: voxeld
    rules:
      - alert: VoxeldDown
        expr: up{job="voxeld"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check the service, the link and the read token."

      - alert: VoxeldRestarting
        expr: resets(voxeld_uptime_seconds{job="voxeld"}[15m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. Its log says why."

      # It fires before the 30 s after which systemd's watchdog restarts the daemon.
      - alert: VoxeldActorDown
        expr: voxeld_actor_up{job="voxeld"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.actor }} is frozen or in a crash loop. Keep the log, and restart the daemon."

      - alert: VoxeldActorPanicked
        expr: increase(voxeld_actor_restarts_total{job="voxeld"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.actor }} panicked and was restarted. Report the message in the log as a bug."

      - alert: VoxeldNotSaving
        expr: voxeld_store_up{job="voxeld"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "The map cannot be saved. Make room on its disk, and do not restart the daemon."

      - alert: VoxeldQuotaReached
        expr: voxeld_store_full{job="voxeld"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Frames are dropped at store.quota. Raise it, or export and reset the map."

      - alert: VoxeldMapDamaged
        expr: voxeld_store_damaged_records{job="voxeld"} > 0
        labels: {severity: warning}
        annotations:
          summary: "Parts of the stored map are damaged. Check the disk, and run `voxeld inspect` on the map."

      - alert: VoxeldOverloaded
        expr: >
          rate(voxeld_frames_dropped_total{job="voxeld", reason="overload"}[1m])
          / ignoring (reason) rate(voxeld_frames_received_total{job="voxeld"}[1m]) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of frames are shed. Send fewer, or raise volume.voxel."

      - alert: VoxeldFramesUnusable
        expr: >
          rate(voxeld_frames_dropped_total{job="voxeld", reason!~"overload|paused|shutdown"}[1m])
          / ignoring (reason) group_left rate(voxeld_frames_received_total{job="voxeld"}[1m]) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Frames are dropped as {{ $labels.reason }}. `voxeld status` gives the cause and the mend."

      - alert: VoxeldFeedSilent
        expr: voxeld_feeds{job="voxeld"} > 0 and rate(voxeld_frames_received_total{job="voxeld"}[1m]) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A feed is open, but no frame comes. Check the sensor and its driver."

      - alert: VoxeldMeshLate
        expr: histogram_quantile(0.95, rate(voxeld_frame_to_delta_seconds_bucket{job="voxeld"}[1m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Frames take over 0.5 s to reach the mesh. Check each actor's load, and how late poses come."

      - alert: VoxeldLeftPaused
        expr: voxeld_paused{job="voxeld"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Mapping has been paused for 15 minutes. `voxeld resume` ends the pause."

      - alert: VoxeldRefusingRequests
        expr: rate(voxeld_requests_refused_total{job="voxeld"}[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests keep being refused for the reason {{ $labels.reason }}. Find the client that sends them."

      - alert: VoxeldBackendBehind
        expr: voxeld_graph_waiting_submaps{job="voxeld"} > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} submaps wait for the backend, so the map is corrected late. Give it more cores."

      - alert: VoxeldClosuresDropped
        expr: >
          voxeld_graph_closures{job="voxeld", state="dropped"} >= 5
          > ignoring (state) voxeld_graph_closures{job="voxeld", state="kept"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most closures disagree with the rest. Check the odometry, poses.drift, and what AddClosure is given."

      - alert: VoxeldUplinkDown
        expr: voxeld_uplink_connected{job="voxeld"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its station, and keeps its submaps. `voxeld status` says why."

      - alert: VoxeldUplinkBehind
        expr: >
          voxeld_uplink_backlog_submaps{job="voxeld"} > 10
          and delta(voxeld_uplink_backlog_submaps{job="voxeld"}[5m]) > 0
          and voxeld_uplink_connected{job="voxeld"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Submaps are made faster than they are sent. Raise uplink.bandwidth or volume.voxel."

      - alert: VoxeldUplinkRefused
        expr: increase(voxeld_uplink_refused_submaps_total{job="voxeld"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The station has refused a submap for good. The log of either side says why."

      # It ends after an hour, as a station remembers robots that have left for good.
      - alert: VoxeldRobotSilent
        expr: >
          voxeld_robot_connected{job="voxeld"} == 0
          and max_over_time(voxeld_robot_connected{job="voxeld"}[1h]) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.robot }} has stopped calling the station. Check the robot and its link."

      - alert: VoxeldRobotBehind
        expr: >
          voxeld_robot_backlog_submaps{job="voxeld"} > 10
          and delta(voxeld_robot_backlog_submaps{job="voxeld"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The backlog of {{ $labels.robot }} grows. Check its link, and the station's load."

      - alert: VoxeldRobotRefused
        expr: increase(voxeld_robot_refused_submaps_total{job="voxeld"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A submap of {{ $labels.robot }} was refused for good. `voxeld status` gives the cause and the mend."

      - alert: VoxeldRobotNotJoined
        expr: >
          voxeld_robot_joined{job="voxeld"} == 0
          and voxeld_robot_connected{job="voxeld"} == 1
          and voxeld_robot_submaps{job="voxeld"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.robot }} is still apart. Take it to a mapped place, or give it --start-pose."
