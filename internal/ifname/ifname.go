// Package ifname compares interfaces with the ways in which settings name them: by device, by
// address label such as eth0:1, or by a shell pattern such as wg_*.
package ifname

import (
	"path"
	"slices"
	"strings"
)

// Device returns the device of an address label. A device's name comes back as it is.
func Device(name string) string {
	device, _, _ := strings.Cut(name, ":")
	return device
}

// IsPattern reports whether a setting may stand for several devices.
func IsPattern(setting string) bool { return strings.ContainsAny(setting, "*?[") }

// Match reports whether a setting covers a device or label. A setting for a device covers its labels.
func Match(setting, name string) bool {
	device := Device(name)
	if setting == name || setting == device {
		return true
	}
	if !IsPattern(setting) {
		return false
	}
	matched, _ := path.Match(setting, device) // a malformed pattern stands only for itself
	return matched
}

// MatchAny is Match for a list of settings.
func MatchAny(settings []string, name string) bool {
	return slices.ContainsFunc(settings, func(setting string) bool { return Match(setting, name) })
}
