apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: station
spec:
  template:
    spec:
      containers:
        - name: station
          env:
            - {name: MEMORY, value: 4GiB}
            - {name: QUOTA, value: 50GiB}
          resources:
            requests: {cpu: "4", memory: 5Gi}
            limits: {cpu: "4", memory: 5Gi}
  # A patch replaces this list whole.
  volumeClaimTemplates:
    - metadata:
        name: map
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
