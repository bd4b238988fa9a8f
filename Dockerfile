# A static binary and CA certificates, and nothing else. docs/operations/deployment.md says how to run it.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
WORKDIR /build
# With an explicit target, these flags stay away from build scripts and macros.
ENV RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols" CARGO_BUILD_TARGET=host-tuple

# The dependencies alone, in a layer that lasts until the manifest changes.
COPY Cargo.toml Cargo.lock ./
RUN mkdir -p src benches/peers \
    && echo '//! Stand-in.' > src/lib.rs \
    && touch src/main.rs benches/peers/main.rs \
    && cargo build --release --locked --lib

COPY openapi.yaml ./
COPY src src
RUN touch src/lib.rs \
    && cargo build --release --locked \
    && mkdir -p /image/usr/local/bin /image/etc/ssl/certs /data \
    && cp target/*/release/memberd /image/usr/local/bin/ \
    && cp /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/

# hadolint ignore=DL3006
FROM ${RUNTIME_IMAGE}
COPY --from=build /image /
# A volume mounted here takes this owner. Nothing else is written, so the root can be read-only.
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV MEMBERD_LISTEN=0.0.0.0:8080 TMPDIR=/data
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=5s --start-period=5m CMD ["/usr/local/bin/memberd", "probe"]
ENTRYPOINT ["/usr/local/bin/memberd"]
CMD ["serve"]
