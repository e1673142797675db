# promtool test rules deploy/prometheus/alerts.test.yml
# Each test has series that must not fire, and a time at which it is too early to.
rule_files: [alerts.yml]
evaluation_interval: 5s

tests:
  - name: a lasting failure to scrape, not a short one or another job's
    interval: 5s
    input_series:
      - series: up{job="voxeld", instance="a"}
        values: 1x11 0x60
      - series: up{job="voxeld", instance="b"}
        values: 1x29 0x5 1x40
      - series: up{job="other", instance="c"}
        values: 0x72
    alert_rule_test:
      - {alertname: VoxeldDown, eval_time: 90s, exp_alerts: []}
      - alertname: VoxeldDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: critical}
            exp_annotations:
              summary: "a cannot be scraped. Check the service, the link and the read token."

  - name: three restarts, not two
    interval: 5s
    input_series:
      - series: voxeld_uptime_seconds{job="voxeld", instance="a"}
        values: 0+5x11 0+5x11 0+5x11 0+5x11
      - series: voxeld_uptime_seconds{job="voxeld", instance="b"}
        values: 0+5x11 0+5x11 0+5x23
    alert_rule_test:
      - {alertname: VoxeldRestarting, eval_time: 150s, exp_alerts: []}
      - alertname: VoxeldRestarting
        eval_time: 200s
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: critical}
            exp_annotations:
              summary: "a keeps restarting. Its log says why."

  - name: an actor that stays down, not one that recovers
    interval: 5s
    input_series:
      - series: voxeld_actor_up{job="voxeld", instance="a", actor="meshing"}
        values: 1x11 0x12
      - series: voxeld_actor_up{job="voxeld", instance="a", actor="ingest"}
        values: 1x14 0 0 1x12
    alert_rule_test:
      - {alertname: VoxeldActorDown, eval_time: 65s, exp_alerts: []}
      - alertname: VoxeldActorDown
        eval_time: 80s
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, actor: meshing, severity: critical}
            exp_annotations:
              summary: "meshing is frozen or in a crash loop. Keep the log, and restart the daemon."

  - name: a new panic, not an old one
    interval: 5s
    input_series:
      - series: voxeld_actor_restarts_total{job="voxeld", instance="a", actor="meshing"}
        values: 0x23 1x24
      - series: voxeld_actor_restarts_total{job="voxeld", instance="a", actor="ingest"}
        values: 4x48
    alert_rule_test:
      - {alertname: VoxeldActorPanicked, eval_time: 1m, exp_alerts: []}
      - alertname: VoxeldActorPanicked
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, actor: meshing, severity: warning}
            exp_annotations:
              summary: "meshing panicked and was restarted. Report the message in the log as a bug."

  - name: a fifth of the frames shed, not a fiftieth
    interval: 5s
    input_series:
      - series: voxeld_frames_received_total{job="voxeld", instance="a"}
        values: 0+150x72
      - series: voxeld_frames_dropped_total{job="voxeld", instance="a", reason="overload"}
        values: 0+30x72
      - series: voxeld_frames_received_total{job="voxeld", instance="b"}
        values: 0+150x72
      - series: voxeld_frames_dropped_total{job="voxeld", instance="b", reason="overload"}
        values: 0+3x72
      - series: voxeld_frames_dropped_total{job="voxeld", instance="b", reason="no_pose"}
        values: 0+90x72
    alert_rule_test:
      - {alertname: VoxeldOverloaded, eval_time: 1m, exp_alerts: []}
      - alertname: VoxeldOverloaded
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "20% of frames are shed. Send fewer, or raise volume.voxel."

  - name: frames with no pose, not paused, shed or rare ones
    interval: 5s
    input_series:
      - series: voxeld_frames_received_total{job="voxeld", instance="a"}
        values: 0+150x72
      - series: voxeld_frames_dropped_total{job="voxeld", instance="a", reason="no_pose"}
        values: 0+30x72
      - series: voxeld_frames_dropped_total{job="voxeld", instance="a", reason="paused"}
        values: 0+30x72
      - series: voxeld_frames_dropped_total{job="voxeld", instance="a", reason="overload"}
        values: 0+30x72
      - series: voxeld_frames_dropped_total{job="voxeld", instance="a", reason="late"}
        values: 0+3x72
    alert_rule_test:
      - {alertname: VoxeldFramesUnusable, eval_time: 1m, exp_alerts: []}
      - alertname: VoxeldFramesUnusable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, reason: no_pose, severity: warning}
            exp_annotations:
              summary: "Frames are dropped as no_pose. `voxeld status` gives the cause and the mend."

  - name: an open feed with no frames, not a busy or an idle daemon
    interval: 5s
    input_series:
      - series: voxeld_feeds{job="voxeld", instance="a"}
        values: 1x72
      - series: voxeld_frames_received_total{job="voxeld", instance="a"}
        values: 0+150x11 1650x60
      - series: voxeld_feeds{job="voxeld", instance="b"}
        values: 1x72
      - series: voxeld_frames_received_total{job="voxeld", instance="b"}
        values: 0+150x72
      - series: voxeld_feeds{job="voxeld", instance="c"}
        values: 0x72
      - series: voxeld_frames_received_total{job="voxeld", instance="c"}
        values: 0x72
    alert_rule_test:
      - {alertname: VoxeldFeedSilent, eval_time: 2m, exp_alerts: []}
      - alertname: VoxeldFeedSilent
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "A feed is open, but no frame comes. Check the sensor and its driver."

  - name: a fifth of the frames late, not a fiftieth
    interval: 5s
    input_series:
      - series: voxeld_frame_to_delta_seconds_bucket{job="voxeld", instance="a", le="0.5"}
        values: 0+120x96
      - series: voxeld_frame_to_delta_seconds_bucket{job="voxeld", instance="a", le="1"}
        values: 0+150x96
      - series: voxeld_frame_to_delta_seconds_bucket{job="voxeld", instance="a", le="+Inf"}
        values: 0+150x96
      - series: voxeld_frame_to_delta_seconds_bucket{job="voxeld", instance="b", le="0.5"}
        values: 0+147x96
      - series: voxeld_frame_to_delta_seconds_bucket{job="voxeld", instance="b", le="1"}
        values: 0+150x96
      - series: voxeld_frame_to_delta_seconds_bucket{job="voxeld", instance="b", le="+Inf"}
        values: 0+150x96
    alert_rule_test:
      - {alertname: VoxeldMeshLate, eval_time: 4m, exp_alerts: []}
      - alertname: VoxeldMeshLate
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "Frames take over 0.5 s to reach the mesh. Check each actor's load, and how late poses come."

  - name: a long pause, not a short one
    interval: 5s
    input_series:
      - series: voxeld_paused{job="voxeld", instance="a"}
        values: 1x200
      - series: voxeld_paused{job="voxeld", instance="b"}
        values: 0x140 1x60
    alert_rule_test:
      - {alertname: VoxeldLeftPaused, eval_time: 14m, exp_alerts: []}
      - alertname: VoxeldLeftPaused
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "Mapping has been paused for 15 minutes. `voxeld resume` ends the pause."

  - name: steady refusals, not one burst
    interval: 5s
    input_series:
      - series: voxeld_requests_refused_total{job="voxeld", instance="a", reason="token"}
        values: 0+1x96
      - series: voxeld_requests_refused_total{job="voxeld", instance="a", reason="origin"}
        values: 0x77 50x18
    alert_rule_test:
      - {alertname: VoxeldRefusingRequests, eval_time: 4m, exp_alerts: []}
      - alertname: VoxeldRefusingRequests
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, reason: token, severity: warning}
            exp_annotations:
              summary: "Requests keep being refused for the reason token. Find the client that sends them."

  - name: trouble with the store, but not one failed save
    interval: 5s
    input_series:
      - series: voxeld_store_up{job="voxeld", instance="a"}
        values: 1 0 1x10 0x12
      - series: voxeld_store_full{job="voxeld", instance="a"}
        values: 0x12 1x12
      - series: voxeld_store_damaged_records{job="voxeld", instance="a"}
        values: 0x12 2x12
    alert_rule_test:
      - {alertname: VoxeldNotSaving, eval_time: 30s, exp_alerts: []}
      - {alertname: VoxeldQuotaReached, eval_time: 30s, exp_alerts: []}
      - {alertname: VoxeldMapDamaged, eval_time: 30s, exp_alerts: []}
      - alertname: VoxeldNotSaving
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: critical}
            exp_annotations:
              summary: "The map cannot be saved. Make room on its disk, and do not restart the daemon."
      - alertname: VoxeldQuotaReached
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: critical}
            exp_annotations:
              summary: "Frames are dropped at store.quota. Raise it, or export and reset the map."
      - alertname: VoxeldMapDamaged
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "Parts of the stored map are damaged. Check the disk, and run `voxeld inspect` on the map."

  - name: submaps that keep waiting for the backend, not a burst
    interval: 1m
    input_series:
      - series: voxeld_graph_waiting_submaps{job="voxeld", instance="a"}
        values: 0 12x20
      - series: voxeld_graph_waiting_submaps{job="voxeld", instance="b"}
        values: 0 40x7 2x12
    alert_rule_test:
      - {alertname: VoxeldBackendBehind, eval_time: 8m, exp_alerts: []}
      - alertname: VoxeldBackendBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "12 submaps wait for the backend, so the map is corrected late. Give it more cores."

  - name: most closures dropped, not a few of many or two of three
    interval: 1m
    input_series:
      - series: voxeld_graph_closures{job="voxeld", instance="a", state="dropped"}
        values: 9x20
      - series: voxeld_graph_closures{job="voxeld", instance="a", state="kept"}
        values: 4x20
      - series: voxeld_graph_closures{job="voxeld", instance="b", state="dropped"}
        values: 9x20
      - series: voxeld_graph_closures{job="voxeld", instance="b", state="kept"}
        values: 80x20
      - series: voxeld_graph_closures{job="voxeld", instance="c", state="dropped"}
        values: 2x20
      - series: voxeld_graph_closures{job="voxeld", instance="c", state="kept"}
        values: 1x20
    alert_rule_test:
      - {alertname: VoxeldClosuresDropped, eval_time: 8m, exp_alerts: []}
      - alertname: VoxeldClosuresDropped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "Most closures disagree with the rest. Check the odometry, poses.drift, and what AddClosure is given."

  - name: a lasting outage of the uplink, not a short one
    interval: 1m
    input_series:
      - series: voxeld_uplink_connected{job="voxeld", instance="a"}
        values: 1 0x20
      - series: voxeld_uplink_connected{job="voxeld", instance="b"}
        values: 1x6 0x2 1x11
    alert_rule_test:
      - {alertname: VoxeldUplinkDown, eval_time: 4m, exp_alerts: []}
      - alertname: VoxeldUplinkDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "a cannot reach its station, and keeps its submaps. `voxeld status` says why."

  - name: a backlog that grows on a working uplink, not one that drains or has no link
    interval: 1m
    input_series:
      - series: voxeld_uplink_backlog_submaps{job="voxeld", instance="a"}
        values: 10+1x20
      - series: voxeld_uplink_connected{job="voxeld", instance="a"}
        values: 1x20
      - series: voxeld_uplink_backlog_submaps{job="voxeld", instance="b"}
        values: 90-2x20
      - series: voxeld_uplink_connected{job="voxeld", instance="b"}
        values: 1x20
      - series: voxeld_uplink_backlog_submaps{job="voxeld", instance="c"}
        values: 10+1x20
      - series: voxeld_uplink_connected{job="voxeld", instance="c"}
        values: 0x20
    alert_rule_test:
      - {alertname: VoxeldUplinkBehind, eval_time: 8m, exp_alerts: []}
      - alertname: VoxeldUplinkBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "Submaps are made faster than they are sent. Raise uplink.bandwidth or volume.voxel."

  - name: a submap that the station has just refused, not an old one
    interval: 1m
    input_series:
      - series: voxeld_uplink_refused_submaps_total{job="voxeld", instance="a"}
        values: 0x4 1x15
      - series: voxeld_uplink_refused_submaps_total{job="voxeld", instance="b"}
        values: 3x20
    alert_rule_test:
      - {alertname: VoxeldUplinkRefused, eval_time: 3m, exp_alerts: []}
      - alertname: VoxeldUplinkRefused
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: a, severity: warning}
            exp_annotations:
              summary: "The station has refused a submap for good. The log of either side says why."

  - name: a robot that falls silent, not one that is back or long gone
    interval: 1m
    input_series:
      - series: voxeld_robot_connected{job="voxeld", instance="s", robot="a"}
        values: 1 0x20
      - series: voxeld_robot_connected{job="voxeld", instance="s", robot="b"}
        values: 1x6 0x2 1x11
      - series: voxeld_robot_connected{job="voxeld", instance="s", robot="c"}
        values: 0x20
    alert_rule_test:
      - {alertname: VoxeldRobotSilent, eval_time: 4m, exp_alerts: []}
      - alertname: VoxeldRobotSilent
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: s, robot: a, severity: warning}
            exp_annotations:
              summary: "a has stopped calling the station. Check the robot and its link."

  - name: a robot whose backlog grows, not one whose backlog drains or is small
    interval: 1m
    input_series:
      - series: voxeld_robot_backlog_submaps{job="voxeld", instance="s", robot="a"}
        values: 10+1x20
      - series: voxeld_robot_backlog_submaps{job="voxeld", instance="s", robot="b"}
        values: 90-2x20
      - series: voxeld_robot_backlog_submaps{job="voxeld", instance="s", robot="c"}
        values: 0+0.5x20
    alert_rule_test:
      - {alertname: VoxeldRobotBehind, eval_time: 8m, exp_alerts: []}
      - alertname: VoxeldRobotBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: s, robot: a, severity: warning}
            exp_annotations:
              summary: "The backlog of a grows. Check its link, and the station's load."

  - name: a robot's submap that was just refused, not an old one
    interval: 1m
    input_series:
      - series: voxeld_robot_refused_submaps_total{job="voxeld", instance="s", robot="a"}
        values: 0x4 1x15
      - series: voxeld_robot_refused_submaps_total{job="voxeld", instance="s", robot="b"}
        values: 3x20
    alert_rule_test:
      - {alertname: VoxeldRobotRefused, eval_time: 3m, exp_alerts: []}
      - alertname: VoxeldRobotRefused
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: s, robot: a, severity: warning}
            exp_annotations:
              summary: "A submap of a was refused for good. `voxeld status` gives the cause and the mend."

  - name: a robot that maps apart, not one that joins, is away or has mapped nothing
    interval: 1m
    input_series:
      - series: voxeld_robot_joined{job="voxeld", instance="s", robot="a"}
        values: 0x40
      - series: voxeld_robot_connected{job="voxeld", instance="s", robot="a"}
        values: 1x40
      - series: voxeld_robot_submaps{job="voxeld", instance="s", robot="a"}
        values: 5x40
      - series: voxeld_robot_joined{job="voxeld", instance="s", robot="b"}
        values: 0x20 1x19
      - series: voxeld_robot_connected{job="voxeld", instance="s", robot="b"}
        values: 1x40
      - series: voxeld_robot_submaps{job="voxeld", instance="s", robot="b"}
        values: 5x40
      - series: voxeld_robot_joined{job="voxeld", instance="s", robot="c"}
        values: 0x40
      - series: voxeld_robot_connected{job="voxeld", instance="s", robot="c"}
        values: 0x40
      - series: voxeld_robot_submaps{job="voxeld", instance="s", robot="c"}
        values: 5x40
      - series: voxeld_robot_joined{job="voxeld", instance="s", robot="d"}
        values: 0x40
      - series: voxeld_robot_connected{job="voxeld", instance="s", robot="d"}
        values: 1x40
      - series: voxeld_robot_submaps{job="voxeld", instance="s", robot="d"}
        values: 0x40
    alert_rule_test:
      - {alertname: VoxeldRobotNotJoined, eval_time: 25m, exp_alerts: []}
      - alertname: VoxeldRobotNotJoined
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: voxeld, instance: s, robot: a, severity: warning}
            exp_annotations:
              summary: "a is still apart. Take it to a mapped place, or give it --start-pose."
