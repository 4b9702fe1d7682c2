name: meshflow
arch: ${ARCH}
version: ${RELEASE}
version_schema: none
section: net
priority: optional
maintainer: meshflow <meshflow@example.invalid>
license: MIT
description: |-
  mesh router: OLSR, with an OpenFlow table in eBPF in front of it
  It can replace olsrd one router at a time, and needs Linux 6.1 or later.
suggests: [bpftool]
contents:
  - {src: "${ROOT}/usr", dst: /usr, type: tree, expand: true}
  - {src: "${ROOT}/etc/meshflow/meshflow.toml", dst: /etc/meshflow/meshflow.toml, type: config, expand: true}
scripts:
  postinstall: packaging/deb/postinst
  preremove: packaging/deb/prerm
  postremove: packaging/deb/postrm
