# The one image of every service. The first build takes 20 minutes or more on two cores; later ones reuse its cache.
FROM rust:1.95.0-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --workspace --locked --features tidemark/hdfs && strip -o /tidemark target/release/tidemark

FROM debian:12.12-slim
# Debian drops a package's old version at each security fix, so a pinned one would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home --home-dir /var/lib/tidemark --shell /usr/sbin/nologin tidemark
COPY --from=build /tidemark /usr/local/bin/tidemark
USER 10001:10001
WORKDIR /var/lib/tidemark
ENV TIDEMARK_DATA=/var/lib/tidemark TIDEMARK_LISTEN=0.0.0.0:8080
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=2m CMD ["tidemark", "ready"]
ENTRYPOINT ["tidemark"]
CMD ["--help"]
