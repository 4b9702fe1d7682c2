package mesh

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// MeshflowBabel names meshflow with Babel in place of OLSR, for StartDaemon.
const MeshflowBabel = "meshflow_babel"

// BabelFlags run Babel on the mesh interface. They tell it what a Wi-Fi driver would.
var BabelFlags = []string{"--babel", Interface, "--babel-interface", Interface + " type=wireless"}

// StartDaemon runs meshflow, olsrd or babeld with its default settings, for IPv4 and IPv6. Only meshflow takes flags.
func (n *Node) StartDaemon(daemon string, flags ...string) error {
	if daemon == MeshflowBabel {
		_, err := n.StartMeshflowBare(slices.Concat(BabelFlags, flags)...)
		return err
	}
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

// TakeOver replaces the node's olsrd with meshflow. That daemon outlives the command, and runs until stop is called.
func (n *Node) TakeOver(ctx context.Context, flags ...string) (stop func(), err error) {
	program, err := Meshflow()
	if err != nil {
		return func() {}, err
	}
	command, err := n.Spawn(program, slices.Concat([]string{"takeover", "--instance", n.Instance, "--hook", n.mesh.hook}, flags)...)
	if err != nil {
		return func() {}, err
	}
	err = command.Wait(ctx, 3*time.Minute)
	n.Stop() // olsrd's end was meant
	conn, dialErr := net.DialUnix("unix", nil, &net.UnixAddr{Name: "/run/meshflow/" + n.Instance + ".sock"})
	if dialErr != nil {
		return func() {}, errors.Join(err, dialErr)
	}
	defer conn.Close()
	file, fileErr := conn.File()
	if fileErr != nil {
		return func() {}, errors.Join(err, fileErr)
	}
	defer file.Close()
	daemon, peerErr := unix.GetsockoptUcred(int(file.Fd()), unix.SOL_SOCKET, unix.SO_PEERCRED)
	if peerErr != nil {
		return func() {}, errors.Join(err, peerErr)
	}
	return func() { _ = unix.Kill(int(daemon.Pid), unix.SIGKILL) }, err // it may have ended already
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
