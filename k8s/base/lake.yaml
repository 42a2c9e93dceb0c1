# Every pod mounts it. Its file system must have hard links and atomic renames, as NFS and CephFS do.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: tidemark-lake}
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 100Gi}}
