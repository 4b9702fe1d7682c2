name: meshflow
arch: ${ARCH}
version: ${RELEASE}
version_schema: none
section: net
maintainer: meshflow <meshflow@example.invalid>
license: MIT
description: "Mesh router: OLSR, with an OpenFlow table in eBPF in front of it"
contents:
  - {src: "${ROOT}/usr", dst: /usr, type: tree, expand: true}
  - {src: "${ROOT}/lib/upgrade/keep.d/meshflow", dst: /lib/upgrade/keep.d/meshflow, expand: true}
  - {src: "${ROOT}/etc/init.d/meshflow", dst: /etc/init.d/meshflow, expand: true}
  - {src: "${ROOT}/etc/config/meshflow", dst: /etc/config/meshflow, type: config, expand: true}
scripts:
  postinstall: packaging/ipk/postinst
  preremove: packaging/ipk/prerm
