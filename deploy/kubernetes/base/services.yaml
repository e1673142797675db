# For robots and viewers.
apiVersion: v1
kind: Service
metadata:
  name: station
spec:
  selector: {app.kubernetes.io/name: voxeld-station}
  ports:
    - {name: api, port: 7700, targetPort: api}
---
# For Prometheus, which must reach a station that is not ready too.
apiVersion: v1
kind: Service
metadata:
  name: station-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: voxeld-station}
  ports:
    - {name: api, port: 7700, targetPort: api}
