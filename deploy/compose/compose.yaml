# Two gateways behind nginx, on PostgreSQL, a disk and two MinIO servers.
# Run ./make-secrets once, set MINIO_IMAGE in .env, then: docker compose up --build --detach

name: strew

x-gateway: &gateway
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  command: [serve, --config, /etc/strew/strew.toml]
  environment:
    STREW_ACCESS_KEY: ${STREW_ACCESS_KEY:?run ./make-secrets}
    STREW_SECRET_KEY: ${STREW_SECRET_KEY:?run ./make-secrets}
    PGPASSWORD: ${POSTGRES_PASSWORD:?run ./make-secrets}
    MINIO_USER: ${MINIO_USER:?run ./make-secrets}
    MINIO_PASSWORD: ${MINIO_PASSWORD:?run ./make-secrets}
  secrets: [master-key]
  volumes:
    - ./strew.toml:/etc/strew/strew.toml:ro
    - disk:/data
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 90s
  restart: unless-stopped
  depends_on:
    postgres: {condition: service_healthy}
    buckets: {condition: service_completed_successfully}

x-minio: &minio
  image: ${MINIO_IMAGE:?name a MinIO image that includes mc}
  command: [server, /data]
  environment:
    MINIO_ROOT_USER: ${MINIO_USER:?run ./make-secrets}
    MINIO_ROOT_PASSWORD: ${MINIO_PASSWORD:?run ./make-secrets}
  healthcheck:
    test: [CMD, mc, ready, local]
    interval: 5s
    start_period: 60s
  restart: unless-stopped

services:
  nginx:
    image: nginx:1.28
    ports: ["127.0.0.1:9000:9000", "127.0.0.1:9001:9001"]
    volumes: ["../nginx/strew.conf:/etc/nginx/conf.d/default.conf:ro"]
    networks: {default: {ipv4_address: 172.29.83.10}}
    restart: unless-stopped
    depends_on: [gateway1, gateway2]

  # nginx looks names up only when it starts, so the gateways keep their addresses.
  gateway1:
    <<: *gateway
    networks: {default: {ipv4_address: 172.29.83.11}}

  gateway2:
    <<: *gateway
    networks: {default: {ipv4_address: 172.29.83.12}}

  postgres:
    image: postgres:16
    environment:
      POSTGRES_USER: strew
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run ./make-secrets}
    volumes: ["catalog:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=strew]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

  minio1:
    <<: *minio
    volumes: ["minio1:/data"]

  minio2:
    <<: *minio
    volumes: ["minio2:/data"]

  # Strew never creates a backend's bucket.
  buckets:
    image: ${MINIO_IMAGE:?name a MinIO image that includes mc}
    entrypoint: [mc, mb, --ignore-existing, minio1/shards, minio2/shards]
    environment:
      MC_HOST_minio1: http://${MINIO_USER}:${MINIO_PASSWORD}@minio1:9000
      MC_HOST_minio2: http://${MINIO_USER}:${MINIO_PASSWORD}@minio2:9000
    depends_on:
      minio1: {condition: service_healthy}
      minio2: {condition: service_healthy}

secrets:
  master-key: {file: secrets/master.key}

volumes:
  catalog:
  disk:
  minio1:
  minio2:

networks:
  default:
    ipam:
      config: [{subnet: 172.29.83.0/24, ip_range: 172.29.83.128/25, gateway: 172.29.83.1}]
