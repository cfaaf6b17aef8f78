# Both images must be of the same Debian or Ubuntu release: the binary links its glibc and OpenSSL.
ARG RUST_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM $RUST_IMAGE AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --no-default-features --path . --root /built

FROM $BASE_IMAGE
# ca-certificates brings OpenSSL's library with it.
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --create-home --home-dir /data trib
COPY --from=build /built/bin/redis-trib /src/bin/redis-trib.rb /usr/local/bin/
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["redis-trib"]
