apiVersion: v1
kind: Service
metadata:
  name: dhproxy
spec:
  selector: {app.kubernetes.io/name: dhproxy-haproxy}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dhproxy-haproxy
spec:
  replicas: 2 # Both hash alike, since the servers' ids are fixed.
  selector:
    matchLabels: {app.kubernetes.io/name: dhproxy-haproxy}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dhproxy-haproxy}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 99
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: haproxy
          image: haproxy:2.8
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            # Behind an Ingress, list the networks of its pods, with spaces between.
            # - {name: TRUSTED_PROXIES, value: 10.244.0.0/24}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            initialDelaySeconds: 5 # For the nodes' names to resolve and their checks to pass.
            periodSeconds: 2
          livenessProbe:
            tcpSocket: {port: http}
          lifecycle:
            preStop: # Go on accepting until the Service has let go of this pod.
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {cpu: "2", memory: 3Gi} # For maxconn stalled downloads, of 350 KiB each.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /usr/local/etc/haproxy, readOnly: true}
      volumes:
        - name: config
          configMap: {name: dhproxy-haproxy}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dhproxy-haproxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dhproxy-haproxy}
