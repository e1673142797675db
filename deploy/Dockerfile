# From the top of the checkout: docker build -f deploy/Dockerfile -t voxeld .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin voxeld \
    && install -d -o voxeld -g voxeld -m 0700 /var/lib/voxeld
COPY --from=build /out/bin/voxeld /usr/local/bin/voxeld
USER 10001:10001
VOLUME /var/lib/voxeld
EXPOSE 7700
HEALTHCHECK --interval=15s --timeout=5s --start-period=15s \
    CMD ["voxeld", "status", "http://127.0.0.1:7700", "--token-file", "/run/secrets/read-token"]
ENTRYPOINT ["voxeld"]
CMD ["serve", "--listen", "0.0.0.0:7700", "--map", "/var/lib/voxeld", \
    "--read-token-file", "/run/secrets/read-token", "--write-token-file", "/run/secrets/write-token"]
