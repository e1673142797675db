apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: station
spec:
  # A map has one writer. A second replica would be a second, unrelated station.
  replicas: 1
  serviceName: station-pods
  # The default would hold back the very update that mends an unready pod, such as a larger quota.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: voxeld-station}
  template:
    metadata:
      labels: {app.kubernetes.io/name: voxeld-station}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Stopping finishes the work in hand and saves. It writes no mesh, which could take any time.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: station
          image: voxeld
          args:
            - station
            - --listen=0.0.0.0:7700
            - --map=/var/lib/voxeld/map
            - --memory=$(MEMORY)
            - --set=store.quota=$(QUOTA)
            - --set=store.final_mesh=false
            - --read-token-file=/run/secrets/voxeld/read-token
            - --write-token-file=/run/secrets/voxeld/write-token
            - --robot-token-file=/run/secrets/voxeld/robot-tokens
            - --log-format=json
          env:
            # At most 80 % of the container's limit, as a save may briefly go over it and the probes count too.
            - {name: MEMORY, value: 1GiB}
            # At most half of the volume: a save needs room for the new version of a page beside the old.
            - {name: QUOTA, value: 10GiB}
          ports:
            - {name: api, containerPort: 7700}
          resources:
            requests: {cpu: "2", memory: 1280Mi}
            # The daemon sizes its thread pools by the limit on CPU.
            limits: {cpu: "2", memory: 1280Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # The port is open at once, but answers only when the map is. /healthz would never pass at the quota.
          startupProbe:
            httpGet: {path: /, port: api}
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 120
          # While the station cannot keep submaps, robots are turned away and keep them.
          readinessProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 3
          # /healthz and gRPC health also fail on a full disk, where a restart would lose all that is not saved.
          livenessProbe:
            exec:
              command:
                - sh
                - -c
                - >-
                  said=$(voxeld status http://127.0.0.1:7700 --token-file /run/secrets/voxeld/read-token);
                  test -n "$said" && ! echo "$said" | grep -E '^[a-z_]+: (frozen|crash_loop),'
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          volumeMounts:
            - {name: map, mountPath: /var/lib/voxeld}
            - {name: tokens, mountPath: /run/secrets/voxeld, readOnly: true}
      volumes:
        - name: tokens
          secret:
            secretName: station-tokens
            defaultMode: 0440
            items:
              - {key: read-token, path: read-token}
              - {key: write-token, path: write-token}
              - {key: robot-tokens, path: robot-tokens}
  volumeClaimTemplates:
    - metadata:
        name: map
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
