package config

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"meshflow/agent/internal/packetauth"
)

func TestAnInterfaceTakesItsOwnKeysAndModeBeforeTheMeshs(t *testing.T) {
	b := newConfigDir(t)
	secret := strings.Repeat("s", 32)
	mesh, saved, peer := b.write("mesh.key", secret), b.write("windows.key", "\ufeff"+secret+"\r\n"), b.write("peer.key", secret+"2")
	settings := b.write("meshflow.toml", fmt.Sprintf(
		"mesh-key = [%q, %q, 'wg_*=%s']\nmesh-auth = ['eth0 = OFF', 'wg_1=require', 'sign']", mesh, saved, peer))
	c := b.read(settings)
	meshKey, _ := packetauth.ParseKey(secret)
	peerKey, _ := packetauth.ParseKey(secret + "2")
	for device, want := range map[string]string{
		"wlan0": fmt.Sprintf("{sign [%v]}", meshKey), "eth0": "{off []}",
		"wg_1": fmt.Sprintf("{require [%v]}", peerKey), "wg_2": fmt.Sprintf("{sign [%v]}", peerKey),
	} {
		if got := fmt.Sprint(c.Auth.Settings(device, packetauth.Replacement{})); got != want {
			t.Errorf("%s: got %s, want %s", device, got, want)
		}
	}
	if strings.Contains(Format(c.Flags()), secret) {
		t.Error("the printed settings hold the key")
	}
	b.write("peer.key", secret+"3")
	if changed := c.Differences(b.read(settings)); !slices.Equal(changed, []string{"mesh-key"}) {
		t.Errorf("a new key under the old name changes %v", changed)
	}
}

func TestAKeyThatCannotBeUsedIsNamedButNeverQuoted(t *testing.T) {
	b := newConfigDir(t)
	b.wantError("needs a mesh-key", b.write("meshflow.toml", "mesh-auth = 'require'"))
	b.wantError("needs a mesh-key", b.write("meshflow.toml", "mesh-auth = 'require'\nmesh-key = 'wlan0=/a'"))
	_, pasted := Source{Files: []string{b.write("meshflow.toml", "mesh-key = '"+strings.Repeat("secret", 6)+"=='")}}.Read()
	short := b.read(b.write("meshflow.toml", fmt.Sprintf("mesh-key = %q", b.write("short.key", "secret")))).Auth.Fault
	for want, fault := range map[string]error{"looks like a key": pasted, "short.key: a mesh key is one line": short} {
		if text := fmt.Sprint(fault); !strings.Contains(text, want) || strings.Contains(text, "secret") {
			t.Error(fault)
		}
	}
}

func TestAnInterfaceIsOpenOnlyIfTheSettingsSaySo(t *testing.T) {
	b := newConfigDir(t)
	c := b.read(b.write("meshflow.toml", "mesh-auth = 'eth0=off'\nmesh-key = 'wlan1="+b.write("a.key", strings.Repeat("a", 32))+"'"))
	if !c.Auth.IsLeftOpen("wlan0") || c.Auth.IsLeftOpen("wlan1") || c.Auth.IsLeftOpen("eth0") {
		t.Error(c.Auth.modes, c.Auth.files)
	}
}
