# A stand-in that builds a package's files into the folder root.
PKG_BUILD_DIR := $(TOPDIR)/build

define BuildPackage
compile:
	$$(Build/Prepare)
	$$(Build/Configure)
	$$(Build/Compile)
	$$(call Package/$(1)/install,$(TOPDIR)/root)
endef
