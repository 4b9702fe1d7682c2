name: meshflow-controller
arch: ${ARCH}
version: ${RELEASE}
version_schema: none
section: net
priority: optional
maintainer: meshflow <meshflow@example.invalid>
license: MIT
description: |-
  controller for a mesh of meshflow and olsrd routers
  It steers and measures the mesh, and shows it on a map.
depends: [meshflow]
contents:
  - {src: "${ROOT}/usr", dst: /usr, type: tree, expand: true}
scripts:
  postinstall: packaging/deb-controller/postinst
  preremove: packaging/deb-controller/prerm
  postremove: packaging/deb/postrm
