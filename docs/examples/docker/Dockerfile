# This needs Weir's tarball beside it. See "Run it in Docker" in docs/install.md.

# The full image has a compiler, for when SQLite's binary cannot be downloaded.
FROM node:22-bookworm AS build
COPY weir-quota-*.tgz /opt/weir.tgz
RUN npm install -g --prefix /opt/weir --allow-scripts=better-sqlite3 /opt/weir.tgz

FROM node:22-bookworm-slim
COPY --from=build /opt/weir /opt/weir
ENV PATH=/opt/weir/bin:$PATH
# A new volume takes the owner and the mode of this folder.
RUN install -d -o node -g node -m 700 /var/lib/weir
USER node
WORKDIR /etc/weir
ENTRYPOINT ["weir"]
