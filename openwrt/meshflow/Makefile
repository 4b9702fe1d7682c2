# The folder above this one is a feed: src-link meshflow /path/to/meshflow/openwrt
# The package is built from the checkout that it lies in.

include $(TOPDIR)/rules.mk

MESHFLOW_SOURCE:=$(abspath $(realpath $(CURDIR))/../..)

PKG_NAME:=meshflow
PKG_VERSION:=0.0.$(or $(shell git -C $(MESHFLOW_SOURCE) rev-list --count HEAD 2>/dev/null),0)
PKG_RELEASE:=1
PKG_LICENSE:=MIT
PKG_LICENSE_FILES:=LICENSE

PKG_BUILD_DEPENDS:=golang/host
PKG_BUILD_PARALLEL:=1
PKG_BUILD_FLAGS:=no-mips16

GO_PKG:=meshflow
GO_PKG_BUILD_PKG:=meshflow/tools/meshflow
GO_PKG_INSTALL_ALL:=1
GO_PKG_LDFLAGS:=-s -w
GO_PKG_LDFLAGS_X:=main.version=$(PKG_VERSION)

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/golang/golang-package.mk

# meshflow needs no C. Without cgo, Go cannot use the feed's external linker, which a PIE needs too.
GO_PKG_TARGET_VARS:=$(filter-out CGO_ENABLED=%,$(GO_PKG_TARGET_VARS)) CGO_ENABLED=0
GO_PKG_DEFAULT_LDFLAGS=-buildid '$(SOURCE_DATE_EPOCH)'
GO_PKG_ENABLE_PIE:=

define Package/meshflow
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=OLSR mesh router with an OpenFlow table in eBPF
  DEPENDS:=$(GO_ARCH_DEPENDS) +kmod-nf-conntrack-netlink
endef

define Package/meshflow/description
  meshflow routes by OLSR and can replace olsrd one router at a time.
  An OpenFlow controller can steer traffic over those routes.
endef

define Package/meshflow/conffiles
/etc/config/meshflow
endef

define Build/Prepare
	$(INSTALL_DIR) $(PKG_BUILD_DIR)
	$(TAR) -C $(MESHFLOW_SOURCE) --anchored --exclude='./.[a-z]*' --exclude=./bin --exclude=./dist -cf - . | \
		$(TAR) -C $(PKG_BUILD_DIR) -xf -
endef

define Package/meshflow/install
	$(INSTALL_DIR) $(1)/usr/sbin
	$(INSTALL_BIN) $(GO_PKG_BUILD_BIN_DIR)/meshflow $(1)/usr/sbin/
	$(CP) ./files/* $(1)/
endef

$(eval $(call GoBinPackage,meshflow))
$(eval $(call BuildPackage,meshflow))
