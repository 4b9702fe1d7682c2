package provision

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/packetauth"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

var oldKey, newKey = strings.Repeat("o", 32), strings.Repeat("n", 32)

func open(t *testing.T, dir string) *Keeper {
	keyFile := filepath.Join(t.TempDir(), "key")
	testenv.Check(t, os.WriteFile(keyFile, []byte(oldKey), 0o600))
	_, flags := config.New()
	testenv.Check(t, flags.Parse([]string{"--instance", "a", "--state-dir", dir, "--mesh-key", keyFile}))
	c, err := config.Source{CommandLine: flags}.Read()
	testenv.Check(t, err)
	k := Open(c, agenttest.Log)
	k.SetKeys = func(context.Context, packetauth.Replacement) error { return nil }
	return k
}

func keysOf(k *Keeper) (letters string) {
	for _, key := range k.Keys().Apply(k.config.Auth.MeshKeys()) {
		letters += key.Reveal()[:1]
	}
	return letters
}

func TestEachStepOfAKeyChangeSurvivesARebootAndMayBeRepeated(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	change := func(step uint8) error {
		return open(t, dir).ChangeKey(t.Context(), &of.MeshKeyChange{Step: step, Key: newKey})
	}
	if change(of.KeySign) == nil || change(of.KeyRetireOthers) == nil {
		t.Error("a step may be skipped")
	}
	for at, want := range []string{"on", "no", "n", "n", "n", "n"} {
		testenv.Check(t, change(uint8(at%3+1)))
		if got := keysOf(open(t, dir)); got != want {
			t.Errorf("after step %d: %s", at+1, got)
		}
	}
}

func TestAKeyThatCannotBeSavedIsRefusedButAPolicyApplies(t *testing.T) {
	k := open(t, "/dev/null/none")
	if err := k.ChangeKey(t.Context(), &of.MeshKeyChange{Step: of.KeyAccept, Key: newKey}); err == nil || keysOf(k) != "o" {
		t.Error(err, keysOf(k))
	}
	k.SetPolicy(&of.MeshPolicy{IsSet: true, OnlyGateways: true})
	if !k.Policies.Latest().OnlyGateways || len(k.Unsaved()) != 1 {
		t.Error(k.Policies.Latest(), k.Unsaved())
	}
}

func TestVersion1OpensWholeAndAControllerWithoutAPolicyLeavesIt(t *testing.T) {
	dir := t.TempDir()
	old, _ := packetauth.ParseKey(oldKey)
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "a.json"), fmt.Appendf(nil, `{"version":1,"state":{
		"policy":{"only_gateways":true,"gateways":["10.0.0.1/32"],"networks":[{"prefix":"10.1.0.0/16","routers":["10.0.0.2/32"]}],
			"blocked":["10.0.0.3"],"check":["192.0.2.1"]},
		"replaced_keys":["%v"],"keys":[%q],
		"renewal":{"revoked":["sha256:01"],"pin":"sha256:02","certificate":"AQ=="}}}`, old, newKey), 0o600))
	open(t, dir).SetPolicy(&of.MeshPolicy{Blocked: []netip.Addr{netip.MustParseAddr("10.0.0.4")}})
	k := open(t, dir)
	const want = "{true [10.0.0.1/32] [{10.1.0.0/16 [10.0.0.2/32]}] [10.0.0.4] [192.0.2.1]}n{[sha256:01] sha256:02 [1]}"
	if got := fmt.Sprint(k.Policies.Latest(), keysOf(k), k.saved.Renewal); got != want {
		t.Error(got)
	}
}
