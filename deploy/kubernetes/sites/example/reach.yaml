# Tokens cross this port in the clear, so it is open only to the site's own network or VPN.
apiVersion: v1
kind: Service
metadata:
  name: station
spec:
  type: LoadBalancer
  loadBalancerSourceRanges: [10.20.0.0/16]
