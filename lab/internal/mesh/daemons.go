package mesh

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
)

// StartDaemon runs meshflow, olsrd or babeld with its default settings, for IPv4 and IPv6. Only meshflow takes flags.
func (n *Node) StartDaemon(daemon string, flags ...string) error {
	if daemon == "meshflow" {
		_, err := n.StartMeshflow(flags...)
		return err
	}
	if _, err := exec.LookPath(daemon); err != nil {
		return fmt.Errorf("%s is not on PATH", daemon)
	}
	if daemon == "olsrd" {
		return errors.Join(n.StartOlsrd(4, ""), n.StartOlsrd(6, ""))
	}
	return n.StartBabeld()
}

// StartBabeld runs babeld, with further lines of configuration.
func (n *Node) StartBabeld(settings ...string) error {
	_, err := n.Spawn("babeld", append(Each("-C", settings), "-c", os.DevNull, "-I", "", "-S", n.File(".babel"), "-w", Interface)...)
	return err
}

// StartOlsrd runs olsrd for one IP version, with further lines of configuration.
func (n *Node) StartOlsrd(version int, settings string) error {
	path := n.File(fmt.Sprint(".olsrd", version))
	text := fmt.Sprintf("DebugLevel 0\nIpVersion %d\nLockFile %q\n%s\nInterface %q\n{\n}\n", version, path+".lock", settings, Interface)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		return err
	}
	_, err := n.Spawn("olsrd", "-f", path, "-nofork")
	return err
}
