# A stand-in for the variables of OpenWrt's build system that the feed's rules for Go use.
comma := ,
qstrip = $(strip $(subst ",,$(1)))
tolower = linux
SHELL := /bin/bash
INCLUDE_DIR := $(TOPDIR)/include
STAGING_DIR := $(TOPDIR)/staging
TARGET_CC := false
TAR := tar
CP := cp -fpR
INSTALL_DIR := install -d
INSTALL_BIN := install
